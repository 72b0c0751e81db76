// A libcuda.so.1 for tests. Device memory is host memory, and a launch runs the kernel's host twin at once.
// It shows that the arithmetic, indexing and driver calls are right. It cannot show races, or speed.
//
//   STAND_IN_MEMORY    bytes on each device      STAND_IN_DEVICES  how many there are
//   STAND_IN_REVERSED  run threads backwards     STAND_IN_TWINS    where the nvcc wrapper puts twins
#include <cuda.h>
#include <dlfcn.h>
#include <elf.h>

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <sstream>
#include <string>
#include <vector>

#include "launch.h"

struct CUmod_st {
  std::string cubin;
  void* twin;
};

struct CUfunc_st {
  TwinEntry entry;
  std::vector<unsigned> offsets, sizes;
};

namespace {

thread_local std::vector<CUcontext> contexts;
std::map<CUdeviceptr, size_t> allocations;
std::map<const char*, size_t> pinned;
char primary_contexts[64];

long setting(const char* name, long otherwise) { return getenv(name) ? atol(getenv(name)) : otherwise; }

CUresult complain(CUresult error, const char* message) {
  fprintf(stderr, "stand-in driver: %s\n", message);
  return error;
}

// As in the real driver, the list ends at its first invalid entry.
std::vector<int> visible_devices() {
  const int count = setting("STAND_IN_DEVICES", 1);
  const char* chosen = getenv("CUDA_VISIBLE_DEVICES");
  std::vector<int> devices;
  for (int device = 0; !chosen && device < count; device++) devices.push_back(device);
  std::istringstream list(chosen ? chosen : "");
  for (int device; list >> device && device >= 0 && device < count; list.ignore()) devices.push_back(device);
  return devices;
}

template <class Address>
bool lies_in(const std::map<Address, size_t>& blocks, Address start, size_t size) {
  auto block = blocks.upper_bound(start);
  return block != blocks.begin() && (--block, start + size <= block->first + block->second);
}

CUresult check_range(CUdeviceptr device, size_t size, const void* host = nullptr) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (!lies_in(allocations, device, size)) return complain(CUDA_ERROR_INVALID_VALUE, "outside any allocation");
  if (host && !lies_in(pinned, static_cast<const char*>(host), size))
    return complain(CUDA_ERROR_INVALID_VALUE, "an asynchronous copy needs pinned memory");
  return CUDA_SUCCESS;
}

unsigned crc32(const std::string& bytes) {
  unsigned crc = ~0u;
  for (unsigned char byte : bytes) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (0xEDB88320 & -(crc & 1));
  }
  return ~crc;
}

template <class T>
T read_at(const char* place) {
  T value;
  memcpy(&value, place, sizeof value);
  return value;
}

// From the EIATTR_KPARAM_INFO records of the section .nv.info.<kernel>.
void read_parameter_layout(const char* record, const char* end, CUfunc_st& function) {
  constexpr char SIZED_FORMAT = 4, PARAMETER = 0x17;
  for (; record < end; record += 4 + (record[0] == SIZED_FORMAT ? read_at<uint16_t>(record + 2) : 0)) {
    if (record[0] != SIZED_FORMAT || record[1] != PARAMETER) continue;
    const size_t index = read_at<uint16_t>(record + 8), count = std::max(index + 1, function.sizes.size());
    function.offsets.resize(count), function.sizes.resize(count);
    function.offsets[index] = read_at<uint16_t>(record + 10);
    function.sizes[index] = read_at<uint32_t>(record + 12) >> 18;
  }
}

template <class T, class Value>
CUresult give(T* place, Value value) {
  *place = value;
  return CUDA_SUCCESS;
}

}  // namespace

extern "C" {

CUresult cuInit(unsigned) { return visible_devices().empty() ? CUDA_ERROR_NO_DEVICE : CUDA_SUCCESS; }
CUresult cuDriverGetVersion(int* version) { return give(version, CUDA_VERSION); }
CUresult cuGetErrorString(CUresult error, const char** text) {
  return give(text, error == CUDA_ERROR_NO_DEVICE ? "no CUDA-capable device is detected" : "stand-in driver error");
}

CUresult cuDeviceGetCount(int* count) { return give(count, visible_devices().size()); }
CUresult cuDeviceGet(CUdevice* device, int index) {
  return size_t(index) < visible_devices().size() ? give(device, visible_devices()[index]) : CUDA_ERROR_INVALID_DEVICE;
}
CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
  snprintf(name, length, "stand-in %d (not a GPU)", device);
  return CUDA_SUCCESS;
}
CUresult cuDeviceComputeCapability(int* major, int* minor, CUdevice) { return *minor = 0, give(major, 8); }
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) return give(value, 8);
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR) return give(value, 0);
  return complain(CUDA_ERROR_NOT_SUPPORTED, "unknown device attribute");
}
CUresult cuDeviceTotalMem(size_t* total, CUdevice) { return give(total, setting("STAND_IN_MEMORY", 4L << 30)); }

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  return give(context, reinterpret_cast<CUcontext>(primary_contexts + device));
}
CUresult cuDevicePrimaryCtxRelease(CUdevice) { return CUDA_SUCCESS; }
CUresult cuCtxDetach(CUcontext) { return CUDA_SUCCESS; }
CUresult cuCtxPushCurrent(CUcontext context) { return contexts.push_back(context), CUDA_SUCCESS; }
CUresult cuCtxPopCurrent(CUcontext* context) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (context) *context = contexts.back();
  return contexts.pop_back(), CUDA_SUCCESS;
}
CUresult cuCtxGetCurrent(CUcontext* context) { return give(context, contexts.empty() ? nullptr : contexts.back()); }
CUresult cuCtxGetDevice(CUdevice* device) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  return give(device, reinterpret_cast<char*>(contexts.back()) - primary_contexts);
}

CUresult cuMemGetInfo(size_t* free, size_t* total) {
  cuDeviceTotalMem(total, 0);
  *free = *total;
  for (const auto& [start, size] : allocations) *free -= std::min(size, *free);
  return CUDA_SUCCESS;
}
CUresult cuMemAlloc(CUdeviceptr* start, size_t size) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (!size) return CUDA_ERROR_INVALID_VALUE;
  size_t free, total;
  void* memory;
  cuMemGetInfo(&free, &total);
  if (size > free || posix_memalign(&memory, 256, size)) return CUDA_ERROR_OUT_OF_MEMORY;
  memset(memory, 0xff, std::min<size_t>(size, 1 << 26));  // floats that were never written read as NaN
  allocations[reinterpret_cast<CUdeviceptr>(memory)] = size;
  return give(start, reinterpret_cast<CUdeviceptr>(memory));
}
CUresult cuMemFree(CUdeviceptr start) {
  if (!allocations.erase(start)) return CUDA_ERROR_INVALID_VALUE;
  return free(reinterpret_cast<void*>(start)), CUDA_SUCCESS;
}
CUresult cuMemHostAlloc(void** start, size_t size, unsigned) {
  if (posix_memalign(start, 4096, size)) return CUDA_ERROR_OUT_OF_MEMORY;
  pinned[static_cast<char*>(*start)] = size;
  return CUDA_SUCCESS;
}
CUresult cuMemFreeHost(void* start) { return pinned.erase(static_cast<char*>(start)), free(start), CUDA_SUCCESS; }

CUresult cuMemcpyHtoDAsync(CUdeviceptr device, const void* host, size_t size, CUstream) {
  const CUresult status = check_range(device, size, host);
  if (!status) memcpy(reinterpret_cast<void*>(device), host, size);
  return status;
}
CUresult cuMemcpyDtoHAsync(void* host, CUdeviceptr device, size_t size, CUstream) {
  const CUresult status = check_range(device, size, host);
  if (!status) memcpy(host, reinterpret_cast<void*>(device), size);
  return status;
}
CUresult cuMemsetD32Async(CUdeviceptr device, unsigned value, size_t count, CUstream) {
  const CUresult status = check_range(device, 4 * count);
  if (!status) std::fill_n(reinterpret_cast<unsigned*>(device), count, value);
  return status;
}

CUresult cuStreamCreate(CUstream* stream, unsigned) { return give(stream, reinterpret_cast<CUstream>(primary_contexts)); }
CUresult cuStreamDestroy(CUstream) { return CUDA_SUCCESS; }
CUresult cuStreamSynchronize(CUstream) { return CUDA_SUCCESS; }
CUresult cuEventCreate(CUevent* event, unsigned) { return give(event, reinterpret_cast<CUevent>(primary_contexts)); }
CUresult cuEventDestroy(CUevent) { return CUDA_SUCCESS; }
CUresult cuEventRecord(CUevent, CUstream) { return CUDA_SUCCESS; }
CUresult cuEventSynchronize(CUevent) { return CUDA_SUCCESS; }

CUresult cuModuleLoadDataEx(CUmodule* module, const void* image, unsigned, CUjit_option*, void**) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  const auto header = read_at<Elf64_Ehdr>(static_cast<const char*>(image));
  if (memcmp(header.e_ident, ELFMAG, SELFMAG) || header.e_machine != EM_CUDA) return CUDA_ERROR_INVALID_IMAGE;
  const std::string cubin(static_cast<const char*>(image), std::max(header.e_shoff + header.e_shnum * header.e_shentsize,
                                                                    header.e_phoff + header.e_phnum * header.e_phentsize));
  char path[4096];
  snprintf(path, sizeof path, "%s/%08x.so", getenv("STAND_IN_TWINS"), crc32(cubin));
  void* twin = dlopen(path, RTLD_NOW | RTLD_LOCAL);
  return twin ? give(module, new CUmod_st{cubin, twin}) : complain(CUDA_ERROR_INVALID_IMAGE, dlerror());
}
CUresult cuModuleUnload(CUmodule module) { return delete module, CUDA_SUCCESS; }

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  const char* cubin = module->cubin.data();
  const auto header = read_at<Elf64_Ehdr>(cubin);
  auto section = [&](int index) { return read_at<Elf64_Shdr>(cubin + header.e_shoff + index * header.e_shentsize); };
  const auto entry = reinterpret_cast<TwinEntry>(dlsym(module->twin, (std::string("twin_") + name).c_str()));
  for (int index = 0; entry && index < header.e_shnum; index++) {
    const Elf64_Shdr found = section(index);
    if (std::string(".nv.info.") + name != cubin + section(header.e_shstrndx).sh_offset + found.sh_name) continue;
    *function = new CUfunc_st{entry, {}, {}};
    read_parameter_layout(cubin + found.sh_offset, cubin + found.sh_offset + found.sh_size, **function);
    return CUDA_SUCCESS;
  }
  return CUDA_ERROR_NOT_FOUND;
}
CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }

CUresult cuLaunchKernel(CUfunction function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                        unsigned, CUstream, void**, void** extra) {
  if (contexts.empty()) return CUDA_ERROR_INVALID_CONTEXT;
  if (!gx || !gy || !gz || gy > 65535 || gz > 65535 || !bx || !by || !bz || bz > 64 || 1ul * bx * by * bz > 1024)
    return complain(CUDA_ERROR_INVALID_VALUE, "no GPU allows this launch shape");
  // PyCUDA passes one buffer: {BUFFER_POINTER, arguments, BUFFER_SIZE, &size, END}.
  if (!extra || *static_cast<size_t*>(extra[3]) != function->offsets.back() + function->sizes.back())
    return complain(CUDA_ERROR_INVALID_VALUE, "the arguments' size differs from the cubin's");
  const Launch launch{{gx, gy, gz}, {bx, by, bz}, setting("STAND_IN_REVERSED", 0) != 0, static_cast<char*>(extra[1]),
                      function->offsets.data(), function->sizes.data(), unsigned(function->sizes.size())};
  return function->entry(launch) ? CUDA_SUCCESS : complain(CUDA_ERROR_LAUNCH_FAILED, "the twin's arguments differ");
}

}  // extern "C"
