// What the parts of the stand-in share.
#pragma once

#include <cuda.h>

#include <cstdio>
#include <cstdlib>
#include <functional>

inline long setting(const char* name, long otherwise) { return getenv(name) ? atol(getenv(name)) : otherwise; }

template <class Status>
Status complain(Status error, const char* message) {
  fprintf(stderr, "stand-in: %s\n", message);
  return error;
}

template <class T, class Value>
CUresult give(T* place, Value value) {
  *place = value;
  return CUDA_SUCCESS;
}

struct Report {
  size_t bytes_to_device, bytes_from_device, peak_bytes, allocations, launches, waits;
  // Read or written in the device's memory. Only kernels that run as PTX are counted.
  size_t bytes_in_kernels, bytes_in_transforms;
};

extern "C" {
extern Report stand_in_report;
bool stand_in_has_context();
// Whether these bytes lie within one allocation on the device.
bool stand_in_holds(CUdeviceptr start, size_t size);
// The work is done only once its stream, or an event after it, is waited for. It says whether it succeeded.
void stand_in_defer(CUstream stream, std::function<bool()> work);
CUresult stand_in_finish_all();
}
