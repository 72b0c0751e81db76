// Modules and launches. The module is the real one that NVRTC made: it gives each kernel's arguments, and the
// kernel's host twin does the work. Where STAND_IN_PTX asks, the module's own PTX is run instead.
#include <dlfcn.h>
#include <elf.h>

#include <algorithm>
#include <cstring>
#include <regex>
#include <string>
#include <vector>

#include "launch.h"
#include "ptx/machine.h"
#include "stand_in.h"

struct CUmod_st {
  std::string image;  // a cubin, or PTX
  void* twin;
};

struct CUfunc_st {
  std::string name;
  TwinEntry entry;
  std::vector<unsigned> offsets, sizes;
  CUmodule module;
  std::shared_ptr<ptx::Kernel> code;  // parsed when it is first run
};

namespace {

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

bool is_cubin(const char* image) { return !strncmp(image, ELFMAG, SELFMAG); }

void read_cubin(const char* cubin, CUfunc_st& function) {
  const auto header = read_at<Elf64_Ehdr>(cubin);
  auto section = [&](int index) { return read_at<Elf64_Shdr>(cubin + header.e_shoff + index * header.e_shentsize); };
  for (int index = 0; index < header.e_shnum; index++) {
    const Elf64_Shdr found = section(index);
    if (".nv.info." + function.name == cubin + section(header.e_shstrndx).sh_offset + found.sh_name)
      read_parameter_layout(cubin + found.sh_offset, cubin + found.sh_offset + found.sh_size, function);
  }
}

// Each is like ".param .u64 name" or ".param .align 4 .b8 name[56]".
void read_ptx(const std::string& ptx, CUfunc_st& function) {
  size_t place = ptx.find(".entry " + function.name + "(");
  const size_t end = ptx.find(')', place);
  for (unsigned offset = 0, align, size; (place = ptx.find(".param", place)) < end; place++, offset += size) {
    const std::string line = ptx.substr(place, 200);
    if (sscanf(line.c_str(), ".param .align %u .b8 %*[^[][%u", &align, &size) < 2)
      sscanf(line.c_str(), ".param .%*c%u", &size), align = size /= 8;
    function.offsets.push_back(offset = (offset + align - 1) / align * align), function.sizes.push_back(size);
  }
}

bool runs_as_ptx(const std::string& name) {
  const char* pattern = getenv("STAND_IN_PTX");
  return pattern && *pattern && std::regex_match(name, std::regex(pattern));
}

bool run_ptx(CUfunc_st& function, const Launch& launch) {
  try {
    if (is_cubin(function.module->image.data())) throw ptx::Fault("the module is machine code");
    if (!function.code) function.code.reset(new ptx::Kernel(ptx::parse(function.module->image, function.name, function.offsets)));
    stand_in_report.bytes_in_kernels += ptx::run(*function.code, launch);
    return true;
  } catch (const ptx::Fault& fault) {
    return complain(false, (function.name + ": " + fault.what()).c_str());
  }
}

}  // namespace

extern "C" {

CUresult cuModuleLoadDataEx(CUmodule* module, const void* start, unsigned, CUjit_option*, void**) {
  if (!stand_in_has_context()) return CUDA_ERROR_INVALID_CONTEXT;
  const char* image = static_cast<const char*>(start);
  size_t size = strlen(image);
  if (is_cubin(image)) {
    const auto header = read_at<Elf64_Ehdr>(image);
    if (header.e_machine != EM_CUDA) return CUDA_ERROR_INVALID_IMAGE;
    size = std::max(header.e_shoff + header.e_shnum * header.e_shentsize, header.e_phoff + header.e_phnum * header.e_phentsize);
  }
  void* twin = dlopen(getenv("STAND_IN_TWIN"), RTLD_NOW | RTLD_LOCAL);
  return twin ? give(module, new CUmod_st{{image, size}, twin}) : complain(CUDA_ERROR_INVALID_IMAGE, dlerror());
}
CUresult cuModuleUnload(CUmodule module) { return delete module, CUDA_SUCCESS; }

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  CUfunc_st found{name, reinterpret_cast<TwinEntry>(dlsym(module->twin, (std::string("twin_") + name).c_str())), {}, {}, module};
  if (is_cubin(module->image.data())) read_cubin(module->image.data(), found);
  else read_ptx(module->image, found);
  return (found.entry || runs_as_ptx(name)) && !found.sizes.empty() ? give(function, new CUfunc_st(found)) : CUDA_ERROR_NOT_FOUND;
}
CUresult cuFuncSetBlockShape(CUfunction, int, int, int) { return CUDA_SUCCESS; }

CUresult cuLaunchKernel(CUfunction function, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by, unsigned bz,
                        unsigned, CUstream stream, void**, void** extra) {
  if (!stand_in_has_context()) return CUDA_ERROR_INVALID_CONTEXT;
  if (!gx || !gy || !gz || gy > 65535 || gz > 65535 || !bx || !by || !bz || bz > 64 || 1ul * bx * by * bz > 1024)
    return complain(CUDA_ERROR_INVALID_VALUE, "no GPU allows this launch shape");
  // PyCUDA passes one buffer: {BUFFER_POINTER, arguments, BUFFER_SIZE, &size, END}.
  const size_t size = function->offsets.back() + function->sizes.back();
  if (!extra || *static_cast<size_t*>(extra[3]) != size)
    return complain(CUDA_ERROR_INVALID_VALUE, "the arguments' size differs from the module's");
  stand_in_report.launches++;
  if (const char* broken = getenv("STAND_IN_BROKEN"); broken && function->name == broken) return CUDA_SUCCESS;
  stand_in_defer(stream, [=, as_ptx = runs_as_ptx(function->name), arguments = std::string(static_cast<char*>(extra[1]), size)] {
    const Launch launch{{gx, gy, gz}, {bx, by, bz}, setting("STAND_IN_REVERSED", 0) != 0, arguments.data(),
                        function->offsets.data(), function->sizes.data(), unsigned(function->sizes.size())};
    return as_ptx ? run_ptx(*function, launch) : function->entry(launch) || complain(false, "the twin's arguments differ");
  });
  return CUDA_SUCCESS;
}

}  // extern "C"
