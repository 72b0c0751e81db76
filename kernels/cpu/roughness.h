// The roughness penalties of neighbours.h, each in one pass over a block of planes [y][x][z].
#pragma once

#include <stdint.h>

#include <algorithm>
#include <array>

#include "../neighbours.h"

constexpr int64_t CHUNK = 256;  // terms that are summed in single precision

inline int64_t plane_of(const Block& b) { return b.lines * b.length; }

// Calls work(place, apart, value, slope, curvature) for each of the block's own voxels, and gives the totals of what it
// adds to the last three.
template <class Work>
inline std::array<double, 3> over_voxels(const Block& b, Work work) {
  std::array<double, 3> totals{};
  // Runs go along z, or along x where there is only one slice.
  const int64_t run = b.length > 1 ? b.length : b.lines, runs = plane_of(b) / run;
  for (int64_t y = b.first; y < b.stop; y++)
    for (int64_t x = 0; x < runs; x++) {
      const int64_t at = y * plane_of(b) + x * run, left = x ? -run : 0, right = x + 1 < runs ? run : 0;
      const int64_t before = y ? -plane_of(b) : 0, after = y + 1 < b.planes ? plane_of(b) : 0;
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
  const int64_t first = b.first * plane_of(b);
  over_voxels(b, [=](int64_t i, const Apart& apart, float&, float&, float&) { work(i, apart, target[i - first]); });
}

inline void add_roughness_gradient(const Block& b, const float* volume, float* target, float beta, float threshold) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& total) {
    total += beta * roughness_gradient(volume + i, apart, threshold);
  });
}

inline void add_weighted_gradient(const Block& b, const float* volume, const float* weights, float* target, float beta) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& total) {
    total += beta * weighted_gradient(volume + i, weights + i, apart);
  });
}

inline void find_huber_stiffness(const Block& b, const float* volume, float* target, float threshold) {
  update_voxels(b, target, [=](int64_t i, const Apart& apart, float& stiffness) {
    stiffness = stiffness_at(volume + i, apart, threshold);
  });
}

// Divides `lines` lines of cosine modes by `_curvature` of recon/solve/preconditioner.py. Each of `across` has a value
// for each line, and each of `along` one for each place in a line.
inline void divide_by_curvature(float* modes, int64_t lines, int64_t length, std::array<const float*, 3> across,
                                std::array<const float*, 3> along, float share) {
  const float *cone2 = along[0], *axial = along[1], *rough_axial = along[2];
  for (int64_t line = 0; line < lines; line++, modes += length) {
    const float radial2 = across[0][line], plane = across[1][line], rough_plane = across[2][line];
#pragma omp simd
    for (int64_t z = 0; z < length; z++) {
      const float frequency = sqrtf(radial2 + cone2[z]);
      modes[z] *= frequency / (plane * axial[z] + frequency * share * (rough_plane + rough_axial[z]));
    }
  }
}

// The value, slope and bounding curvature along `direction`, at `step`, of Huber's penalty on each voxel's gradient.
inline std::array<double, 3> huber_parabola(const Block& b, const float* volume, const float* direction, float step,
                                            float threshold) {
  return over_voxels(b, [=](int64_t i, const Apart& apart, float& value, float& slope, float& curvature) {
    add_voxel_parabola(volume + i, direction + i, apart, step, threshold, value, slope, curvature);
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
      for (int64_t i = start; i < end; i++)
        add_pair_parabola(volume + i, direction + i, apart, step, threshold, value, slope, curvature);
      totals[0] += value, totals[1] += slope, totals[2] += curvature;
    }
  };
  for (int64_t y = b.first; y < b.stop; y++) {
    const int64_t start = y * plane_of(b), end = start + plane_of(b);
    if (y + 1 < b.planes) add_pairs(start, end, plane_of(b));
    add_pairs(start, end - b.length, b.length);
    for (int64_t line = start; b.length > 1 && line < end; line += b.length) add_pairs(line, line + b.length - 1, 1);
  }
  return totals;
}
