// The work between two transforms in the inner steps of recon/solve/huber_preconditioner.py, which has the same in
// NumPy's terms. Each pair of neighbours has one number of memory. That only steers a search direction, so it is
// rounded to the upper 21 bits of a float, and the three axes together take two volumes. With 16 bits it converges as
// quickly, but ranks that round differently part by more than 1e-4.
#pragma once

#include <string.h>

#include "simd.h"
#include "tiles.h"

namespace {

typedef uint16_t Halves __attribute__((vector_size(2 * LANES), aligned(2)));

// How the loops below reach memory: a vector at a time, and singly for what is left of a run.
struct Vectors {
  using Real = Vec;
  static METHOD Vec get(const float* from) { return load(from); }
  static METHOD void put(float* to, Vec value) { store(to, value); }
  static METHOD Bits get(const uint16_t* from) { return __builtin_convertvector(*reinterpret_cast<const Halves*>(from), Bits); }
  static METHOD void put(uint16_t* to, Bits bits) { *reinterpret_cast<Halves*>(to) = __builtin_convertvector(bits, Halves); }
};

struct Singles {
  using Real = float;
  static METHOD float get(const float* from) { return *from; }
  static METHOD void put(float* to, float value) { *to = value; }
  static METHOD uint32_t get(const uint16_t* from) { return *from; }
  static METHOD void put(uint16_t* to, uint32_t bits) { *to = uint16_t(bits); }
};

template <class To, class From>
INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// One axis's memory along a run. Each plane has four parts: each axis's upper 16 bits, then five more bits of each.
struct Memory {
  uint16_t *upper, *lower;
  int shift;

  METHOD Memory(const AdmmJob& job, int64_t first) : shift(5 * job.axis) {
    const int64_t plane = job.lines * job.length;
    uint16_t* start = job.memory + first / plane * 4 * plane + first % plane;
    upper = start + job.axis * plane, lower = start + 3 * plane;
  }

  template <class Way>
  METHOD auto get(Way way, int64_t k) const {
    return same_bits<typename Way::Real>(way.get(upper + k) << 16 | (way.get(lower + k) >> shift & 31) << 11);
  }

  template <class Way, class Real>
  METHOD void put(Way way, int64_t k, Real value) const {
    const auto rounded = same_bits<decltype(way.get(upper))>(value) + (1 << 10);
    way.put(upper + k, rounded >> 16);
    way.put(lower + k, (way.get(lower + k) & ~(31u << shift)) | (rounded >> 11 & 31) << shift);
  }
};

template <class Work>
INLINE void along_run(int64_t count, Work work) {
  int64_t k = 0;
  for (; k + LANES <= count; k += LANES) work(Vectors{}, k);
  for (; k < count; k++) work(Singles{}, k);
}

// Calls work(first, count, apart) on runs of the pairs' first voxels: along z, or along x if there is one slice.
template <class Work>
INLINE void for_each_run(const AdmmJob& job, Work work) {
  const int64_t plane = job.lines * job.length, apart = job.axis == 0 ? plane : job.axis == 1 ? job.length : 1;
  const int64_t lines = job.lines - (job.axis == 1), length = job.length - (job.axis == 2);
  for (int64_t y = 0; length && y < job.planes - (job.axis == 0); y++)
    if (job.length == 1) work(y * plane, lines, apart);
    else for (int64_t x = 0; x < lines; x++) work(y * plane + x * job.length, length, apart);
}

// Adds the differences of `values`, which are the last step, to the memory.
void add_admm_moves(const AdmmJob& shared) {
  const AdmmJob job = shared;
  for_each_run(job, [&](int64_t first, int64_t count, int64_t apart) {
    const Memory memory(job, first);
    along_run(count, [&](auto way, int64_t k) {
      const float* step = job.values + first + k;
      memory.put(way, k, memory.get(way, k) + job.relaxation * (way.get(step + apart) - way.get(step)));
    });
  });
}

// Updates the memory, and adds each pair's pull to the total. `values` are the voxels' stiffness.
void add_admm_pulls(const AdmmJob& shared) {
  const AdmmJob job = shared;
  const float carried = job.weight / job.following, strength = job.following * job.beta;
  for_each_run(job, [&](int64_t first, int64_t count, int64_t apart) {
    const Memory memory(job, first);
    float* total = job.total + first;
    along_run(count, [&](auto way, int64_t k) {
      const auto stiffness = 0.5f * (way.get(job.values + first + k) + way.get(job.values + first + k + apart));
      const auto wanted = memory.get(way, k);
      const auto dual = wanted * stiffness / (stiffness + job.weight), split = wanted - dual;
      memory.put(way, k, dual * carried + (1 - job.relaxation) * split);
      const auto force = strength * (split - dual * carried);
      way.put(job.forces + k, force);
      way.put(total + k, way.get(total + k) - force);
    });
    along_run(count, [&](auto way, int64_t k) {
      way.put(total + apart + k, way.get(total + apart + k) + way.get(job.forces + k));
    });
  });
}

}  // namespace
