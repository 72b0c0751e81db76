// A libcuda.so.1 for tests: devices, contexts and memory. Device memory is host memory. It shows that the
// arithmetic, the indexing, the waits and the driver calls are right. It cannot show speed.
// tests/cuda/on-stand-in lists its settings.
#include <algorithm>
#include <cstring>
#include <map>
#include <sstream>
#include <vector>

#include "stand_in.h"

namespace {

thread_local std::vector<CUcontext> contexts;
std::map<CUdeviceptr, size_t> allocations;
std::map<CUdeviceptr, CUdevice> owners;  // of the allocations
std::map<const char*, size_t> pinned;
char primary_contexts[64];

// There is no 8.1, so for it the product asks NVRTC for 8.0's PTX, and not for machine code.
int capability() { return setting("STAND_IN_CAPABILITY", getenv("STAND_IN_PTX") ? 81 : 80); }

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

__attribute__((destructor)) void write_report() {
  const Report& r = stand_in_report;
  FILE* file = getenv("STAND_IN_REPORT") ? fopen(getenv("STAND_IN_REPORT"), "w") : nullptr;
  if (!file) return;
  fprintf(file,
          R"({"bytes_to_device": %zu, "bytes_from_device": %zu, "peak_bytes": %zu, "allocations": %zu, )"
          R"("launches": %zu, "waits": %zu, "bytes_in_kernels": %zu, "bytes_in_transforms": %zu})" "\n",
          r.bytes_to_device, r.bytes_from_device, r.peak_bytes, r.allocations, r.launches, r.waits,
          r.bytes_in_kernels, r.bytes_in_transforms);
  fclose(file);
}

}  // namespace

extern "C" {

Report stand_in_report;
bool stand_in_has_context() { return !contexts.empty(); }
bool stand_in_holds(CUdeviceptr start, size_t size) { return lies_in(allocations, start, size); }

CUresult cuInit(unsigned) {
  return visible_devices().empty() ? CUDA_ERROR_NO_DEVICE : CUresult(setting("STAND_IN_START_ERROR", CUDA_SUCCESS));
}
CUresult cuGetExportTable(const void**, const CUuuid*) { return CUDA_ERROR_NOT_SUPPORTED; }  // NVRTC then has no cache
CUresult cuDriverGetVersion(int* version) { return give(version, setting("STAND_IN_CUDA", CUDA_VERSION)); }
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
// The devices are like MIG instances of one card: only their UUIDs tell them apart.
CUresult cuDeviceGetPCIBusId(char* name, int length, CUdevice) {
  snprintf(name, length, "0000:01:00.0");
  return CUDA_SUCCESS;
}
CUresult cuDeviceGetUuid_v2(CUuuid* uuid, CUdevice device) { return give(uuid, CUuuid{{1, char(device)}}); }
CUresult cuDeviceComputeCapability(int* major, int* minor, CUdevice) {
  return *minor = capability() % 10, give(major, capability() / 10);
}
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) return give(value, capability() / 10);
  if (attribute == CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR) return give(value, capability() % 10);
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
CUresult cuCtxSynchronize() { return contexts.empty() ? CUDA_ERROR_INVALID_CONTEXT : stand_in_finish_all(); }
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
  cuCtxGetDevice(&owners[reinterpret_cast<CUdeviceptr>(memory)]);
  stand_in_report.allocations++;
  stand_in_report.peak_bytes = std::max(stand_in_report.peak_bytes, total - free + size);
  return give(start, reinterpret_cast<CUdeviceptr>(memory));
}
CUresult cuMemFree(CUdeviceptr start) {
  stand_in_finish_all();  // as the real call does
  if (!allocations.erase(start)) return CUDA_ERROR_INVALID_VALUE;
  return owners.erase(start), free(reinterpret_cast<void*>(start)), CUDA_SUCCESS;
}
CUresult cuPointerGetAttribute(void* value, CUpointer_attribute attribute, CUdeviceptr address) {
  if (attribute != CU_POINTER_ATTRIBUTE_DEVICE_ORDINAL || !stand_in_holds(address, 1)) return CUDA_ERROR_INVALID_VALUE;
  const std::vector<int> devices = visible_devices();
  const CUdevice owner = std::prev(owners.upper_bound(address))->second;
  return give(static_cast<int*>(value), std::find(devices.begin(), devices.end(), owner) - devices.begin());
}
CUresult cuMemHostAlloc(void** start, size_t size, unsigned) {
  if (posix_memalign(start, 4096, size)) return CUDA_ERROR_OUT_OF_MEMORY;
  pinned[static_cast<char*>(*start)] = size;
  return CUDA_SUCCESS;
}
CUresult cuMemFreeHost(void* start) {
  return stand_in_finish_all(), pinned.erase(static_cast<char*>(start)), free(start), CUDA_SUCCESS;
}

CUresult cuMemcpyHtoDAsync(CUdeviceptr device, const void* host, size_t size, CUstream stream) {
  if (const CUresult status = check_range(device, size, host)) return status;
  stand_in_report.bytes_to_device += size;
  stand_in_defer(stream, [=] { return memcpy(reinterpret_cast<void*>(device), host, size) != nullptr; });
  return CUDA_SUCCESS;
}
CUresult cuMemcpyDtoHAsync(void* host, CUdeviceptr device, size_t size, CUstream stream) {
  if (const CUresult status = check_range(device, size, host)) return status;
  stand_in_report.bytes_from_device += size;
  stand_in_defer(stream, [=] { return memcpy(host, reinterpret_cast<void*>(device), size) != nullptr; });
  return CUDA_SUCCESS;
}

}  // extern "C"
