// The roughness penalties, each in one pass over a block of planes [y][x][z]. For a GPU, the same is in NumPy's terms in
// recon/objective/penalties.py and huber.py.
#pragma once

#include <stdint.h>

#include <algorithm>
#include <array>

#include "../footprint.h"

// The planes from `first` up to `stop` are the block's own, and any others are their neighbours.
struct Block {
  int64_t planes, lines, length, first, stop;

  int64_t plane() const { return lines * length; }
};

// The distances in memory from a voxel to its six neighbours.
struct Apart {
  int64_t to[6];

  template <class Term>
  float sum(Term term) const {
    return (term(to[0]) + term(to[1])) + (term(to[2]) + term(to[3])) + (term(to[4]) + term(to[5]));
  }
};

constexpr int64_t CHUNK = 256;  // terms that are summed in single precision

inline float clipped(float value, float limit) { return lesser(greater(value, -limit), limit); }

// Calls work(place, apart, value, slope, curvature) for each of the block's own voxels, and gives the totals of what it
// adds to the last three. A neighbour that is not there is the voxel itself, which makes no step.
template <class Work>
inline std::array<double, 3> over_voxels(const Block& b, Work work) {
  std::array<double, 3> totals{};
  // Runs go along z, or along x where there is only one slice.
  const int64_t run = b.length > 1 ? b.length : b.lines, runs = b.plane() / run;
  for (int64_t y = b.first; y < b.stop; y++)
    for (int64_t x = 0; x < runs; x++) {
      const int64_t at = y * b.plane() + x * run, left = x ? -run : 0, right = x + 1 < runs ? run : 0;
      const int64_t before = y ? -b.plane() : 0, after = y + 1 < b.planes ? b.plane() : 0;
      auto add = [&](int64_t first, int64_t stop, int64_t below, int64_t above) {
        const Apart apart{{before, after, left, right, below, above}};
        float value = 0, slope = 0, curvature = 0;
#pragma omp simd reduction(+ : value, slope, curvature)
        for (int64_t i = at + first; i < at + stop; i++) work(i, apart, value, slope, curvature);
        totals[0] += value, totals[1] += slope, totals[2] += curvature;
      };
      add(0, 1, 0, run > 1);
      for (int64_t z = 1; z < run - 1; z += CHUNK) add(z, std::min(z + CHUNK, run - 1), -1, 1);
      if (run > 1) add(run - 1, run, -1, 0);
    }
  return totals;
}

// Calls work(place, apart, result) for each of the block's own voxels, which are all that `target` has.
template <class Work>
inline void update_voxels(const Block& b, float* target, Work work) {
  const int64_t first = b.first * b.plane();
  over_voxels(b, [=](int64_t i, const Apart& apart, float&, float&, float&) { work(i, apart, target[i - first]); });
}

// Adds the gradient of Huber's penalty on each pair of neighbours. With an infinite threshold it is the quadratic one.
inline void add_roughness_gradient(const Block& b, const float* volume, float* target, float beta, float threshold) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& total) {
    total += beta * apart.sum([&](int64_t k) { return clipped(volume[i] - volume[i + k], threshold); });
  });
}

// Adds the gradient of the quadratic penalty in which each pair has the mean of its voxels' weights.
inline void add_weighted_gradient(const Block& b, const float* volume, const float* weights, float* target, float beta) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& total) {
    total += 0.5f * beta * apart.sum([&](int64_t k) { return (weights[i] + weights[i + k]) * (volume[i] - volume[i + k]); });
  });
}

inline float square(float value) { return value * value; }

inline void find_huber_stiffness(const Block& b, const float* volume, float* target, float threshold) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& stiffness) {
    const float size = sqrtf(0.5f * apart.sum([&](int64_t k) { return square(volume[i] - volume[i + k]); }));
    stiffness = threshold / greater(size, threshold);
  });
}

// The value, slope and bounding curvature along `direction`, at `step`, of Huber's penalty on each voxel's gradient.
inline std::array<double, 3> huber_parabola(const Block& b, const float* volume, const float* direction, float step,
                                            float threshold) {
  return over_voxels(b, [=](int64_t i, const Apart& apart, float& value, float& slope, float& curvature) {
    auto change = [&](int64_t k) { return direction[i + k] - direction[i]; };
    auto difference = [&](int64_t k) { return volume[i + k] - volume[i] + step * change(k); };
    const float size = sqrtf(0.5f * apart.sum([&](int64_t k) { return square(difference(k)); }));
    const float pull = lesser(size, threshold), weight = 0.5f * threshold / greater(size, threshold);
    value += pull * (size - 0.5f * pull);
    slope += weight * apart.sum([&](int64_t k) { return difference(k) * change(k); });
    curvature += weight * apart.sum([&](int64_t k) { return square(change(k)); });
  });
}

// The same for the penalty on each pair of neighbours, of the pairs that begin in the block.
inline std::array<double, 3> roughness_parabola(const Block& b, const float* volume, const float* direction,
                                                float step, float threshold) {
  std::array<double, 3> totals{};
  auto add_pairs = [&](int64_t first, int64_t stop, int64_t apart) {
    for (int64_t start = first; start < stop; start += CHUNK) {
      float value = 0, slope = 0, curvature = 0;
      const int64_t end = start + CHUNK < stop ? start + CHUNK : stop;
#pragma omp simd reduction(+ : value, slope, curvature)
      for (int64_t i = start; i < end; i++) {
        const float change = direction[i + apart] - direction[i];
        const float difference = volume[i + apart] - volume[i] + step * change;
        const float pull = clipped(difference, threshold);
        value += pull * (difference - 0.5f * pull);
        slope += pull * change;
        curvature += change * change * lesser(threshold / fabsf(difference), 1.0f);
      }
      totals[0] += value, totals[1] += slope, totals[2] += curvature;
    }
  };
  for (int64_t y = b.first; y < b.stop; y++) {
    const int64_t start = y * b.plane(), end = start + b.plane();
    if (y + 1 < b.planes) add_pairs(start, end, b.plane());
    add_pairs(start, end - b.length, b.length);
    for (int64_t line = start; b.length > 1 && line < end; line += b.length) add_pairs(line, line + b.length - 1, 1);
  }
  return totals;
}
