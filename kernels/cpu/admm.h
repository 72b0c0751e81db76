// The work between two transforms in the inner steps of recon/solve/huber_preconditioner.py, which has the same in
// NumPy's terms. Each pair of neighbours has one number of memory. That only steers a search direction, so it is
// rounded to the upper 21 bits of a float, and the three axes together take two volumes. With 16 bits it converges as
// quickly, but ranks that round differently part by more than 1e-4.
#pragma once

#include <string.h>

#include "simd.h"
#include "tiles.h"

namespace {

// How the loops below reach memory: a vector at a time, and singly for what is left of a run.
struct Vectors {
  using Real = Vec;
  static METHOD Vec get(const float* from) { return load(from); }
  static METHOD void put(float* to, Vec value) { store(to, value); }
  static METHOD Bits get(const uint32_t* from) { return (Bits)load(reinterpret_cast<const float*>(from)); }
  static METHOD void put(uint32_t* to, Bits bits) { store(reinterpret_cast<float*>(to), (Vec)bits); }
};

struct Singles {
  using Real = float;
  static METHOD float get(const float* from) { return *from; }
  static METHOD void put(float* to, float value) { *to = value; }
  static METHOD uint32_t get(const uint32_t* from) { return *from; }
  static METHOD void put(uint32_t* to, uint32_t bits) { *to = bits; }
};

template <class To, class From>
INLINE To same_bits(From from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

// One axis's memory along a run. Each plane has two parts. The upper bits of the first are axis 0's, and those of the
// second axis 1's. Axis 2 is `SPLIT` between the lower bits of both.
template <bool SPLIT>
struct Memory {
  static constexpr uint32_t LOWER = (1 << 11) - 1;
  uint32_t *first, *second;

  METHOD Memory(const AdmmJob& job, int64_t y, int64_t place) {
    const int64_t plane = job.lines * job.length;
    first = job.memory + (2 * y + (job.axis == 1)) * plane + place, second = first + plane;
  }

  template <class Way>
  METHOD auto get(Way way, int64_t k) const {
    if constexpr (SPLIT) return same_bits<typename Way::Real>(way.get(first + k) << 21 | (way.get(second + k) & LOWER) << 11);
    else return same_bits<typename Way::Real>(way.get(first + k) & ~LOWER);
  }

  template <class Way, class Real>
  METHOD void put(Way way, int64_t k, Real value) const {
    const auto rounded = same_bits<decltype(way.get(first))>(value) + (1 << 10);
    if constexpr (SPLIT) {
      way.put(first + k, (way.get(first + k) & ~LOWER) | rounded >> 21);
      way.put(second + k, (way.get(second + k) & ~LOWER) | (rounded >> 11 & LOWER >> 1));
    } else {
      way.put(first + k, (way.get(first + k) & LOWER) | (rounded & ~LOWER));
    }
  }
};

template <class Work>
INLINE void along_run(int64_t count, Work work) {
  int64_t k = 0;
  for (; k + LANES <= count; k += LANES) work(Vectors{}, k);
  for (; k < count; k++) work(Singles{}, k);
}

// Calls work(memory, first, count, apart) on runs of the pairs' first voxels: whole planes, except along z.
template <class Work>
INLINE void for_each_run(const AdmmJob& job, Work work) {
  const int64_t plane = job.lines * job.length, apart = job.axis == 0 ? plane : job.length;
  for (int64_t y = 0; y < job.planes - (job.axis == 0); y++)
    if (job.axis < 2) work(Memory<false>(job, y, 0), y * plane, job.axis ? plane - apart : plane, apart);
    else
      for (int64_t place = 0; job.length > 1 && place < plane; place += job.length)
        work(Memory<true>(job, y, place), y * plane + place, job.length - 1, 1);
}

// Adds the differences of `values`, which are the last step, to the memory.
void add_admm_moves(const AdmmJob& shared) {
  const AdmmJob job = shared;
  for_each_run(job, [&](auto memory, int64_t first, int64_t count, int64_t apart) {
    along_run(count, [&](auto way, int64_t k) {
      const float* step = job.values + first + k;
      memory.put(way, k, memory.get(way, k) + job.relaxation * (way.get(step + apart) - way.get(step)));
    });
  });
}

// Updates the memory, and adds each pair's pull to the total. `values` are the voxels' stiffness.
void add_admm_pulls(const AdmmJob& shared) {
  const AdmmJob job = shared;
  constexpr int64_t NEAR = 16 * LANES;
  const float carried = job.weight / job.following, strength = job.following * job.beta;
  for_each_run(job, [&](auto memory, int64_t first, int64_t count, int64_t apart) {
    float* total = job.total + first;
    along_run(count, [&](auto way, int64_t k) {
      const auto stiffness = 0.5f * (way.get(job.values + first + k) + way.get(job.values + first + k + apart));
      const auto wanted = memory.get(way, k);
      const auto dual = wanted * stiffness / (stiffness + job.weight), split = wanted - dual;
      memory.put(way, k, dual * carried + (1 - job.relaxation) * split);
      const auto force = strength * (split - dual * carried);
      way.put(total + k, way.get(total + k) - force);
      // Near its last store, the next voxel's total would have to wait for it.
      if (apart < NEAR) way.put(job.forces + k, force);
      else way.put(total + apart + k, way.get(total + apart + k) + force);
    });
    along_run(apart < NEAR ? count : 0, [&](auto way, int64_t k) {
      way.put(total + apart + k, way.get(total + apart + k) + way.get(job.forces + k));
    });
  });
}

}  // namespace
