// What the CUDA kernels share. On the device, frames are staged as [view][column][row], rows upwards, and a
// volume is [y][x][z], so that a warp along rows or along z reads and writes consecutive addresses.
//
// No kernel has a race: every output element belongs to exactly one thread, shared memory passes only between
// the lanes of one warp, across __syncwarp, and all launches and copies are queued on one stream.
#pragma once

#include "footprint.h"

#define DEVICE __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)

typedef long long Offset;

constexpr int BLOCK_THREADS = 128;
constexpr int RESIDENT_BLOCKS = 4;  // on a multiprocessor; left to itself, ptxas spills registers to fit more
constexpr int PER_THREAD = 4;       // elements along the fastest axis
constexpr unsigned WHOLE_WARP = ~0u;

// A projector's kernel is compiled for each number of inputs that an output may overlap along z.
constexpr int ANY_TAPS = 0;
constexpr int FAN_TAPS = 1;  // slice k is an image of its own, seen by row k alone

template <int TAPS>
constexpr int ELEMENTS = TAPS == FAN_TAPS ? 1 : PER_THREAD;  // that a thread reuses one footprint for

// The thread's j-th row or slice. They are a block's width apart, which keeps each access coalesced.
template <int TAPS>
DEVICE int own_element(int j) {
  return (blockIdx.z * ELEMENTS<TAPS> + j) * blockDim.x + threadIdx.x;
}

DEVICE int floor_within(float value, int low, int high) {
  return int(floorf(fminf(fmaxf(value, float(low)), float(high))));
}

template <int TAPS>
DEVICE Ladder<float> ladder_for(const Geometry& g, const View& v, Landing<float> at) {
  return TAPS == FAN_TAPS ? Ladder<float>{0, 1} : ladder(g, v, at);
}

// Hides how a pointer was made. The compiler would else redo its 64-bit arithmetic for every tap.
DEVICE const float* settled(const float* pointer) {
#ifdef __CUDACC__
  asm("" : "+l"(pointer));
#endif
  return pointer;
}

// How much of [low, high) lies in [0, 1).
DEVICE float unit_overlap(float low, float high) { return __saturatef(high) - __saturatef(low); }

// The integral over [bottom, bottom + width) of a line of `count` values, each one unit wide, and zero beyond.
// The taps are moved onto the line where they would leave it, so no load needs a test. It takes a width of at
// most TAPS - 1, and a count of at least TAPS.
template <int TAPS>
struct Overlap {
  int first;
  float weight[TAPS];

  DEVICE void place(float bottom, float width, int count) {
    const float start = floorf(fminf(fmaxf(bottom, 0.0f), float(count - TAPS)));
    const float low = bottom - start, high = low + width;
    first = int(start);
#pragma unroll
    for (int k = 0; k < TAPS; k++) weight[k] = unit_overlap(low - k, high - k);
  }

  DEVICE float integral(const float* line) const {
    const float* taps = line + first;
    float sum = weight[0] * __ldg(taps);
#pragma unroll
    for (int k = 1; k < TAPS; k++) sum += weight[k] * __ldg(taps + k);
    return sum;
  }
};

template <>
struct Overlap<ANY_TAPS> {
  int first, end;
  float low, high;  // from `first`

  DEVICE void place(float bottom, float width, int count) {
    first = floor_within(bottom, 0, count), end = floor_within(bottom + width + 1, 0, count);
    low = bottom - first, high = low + width;
  }

  DEVICE float integral(const float* line) const {
    float sum = 0;
#pragma unroll 1
    for (int k = 0; k < end - first; k++) sum += unit_overlap(low - k, high - k) * __ldg(line + first + k);
    return sum;
  }
};
