// What the CUDA kernels share. On the device, frames are staged as [view][column][row], rows upwards, and a
// volume is [y][x][z], so that a warp along rows or along z reads and writes consecutive addresses.
//
// No kernel has a race: every output element belongs to exactly one thread, nothing that a kernel writes
// is read by another of its threads, and all launches and copies are queued on one stream.
#pragma once

#include "footprint.h"

typedef long long Offset;

constexpr int BLOCK_THREADS = 128;
constexpr int RESIDENT_BLOCKS = 4;  // on a multiprocessor; left to itself, ptxas spills registers to fit more
constexpr int PER_THREAD = 4;  // rows or slices that one footprint is reused for

// The thread's j-th row or slice. They are a block's width apart, which keeps each access coalesced.
__device__ __forceinline__ int own_element(int j) { return (blockIdx.z * PER_THREAD + j) * blockDim.x + threadIdx.x; }

__device__ __forceinline__ int floor_within(float value, int low, int high) {
  return int(floorf(lesser(greater(value, float(low)), float(high))));
}

__device__ __forceinline__ float column_weight(const Trapezoid<float>& shape, int column) {
  return integral_to(shape, float(column + 1)) - integral_to(shape, float(column));
}
