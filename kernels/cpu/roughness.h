// Huber's penalty on first-order neighbours, in one pass over a block of planes [y][x][z]. With an infinite
// threshold it is the quadratic one. For a GPU, the same is in NumPy's terms in recon/objective/penalties.py.
#pragma once

#include <stdint.h>

#include <array>

#include "../footprint.h"

// The planes from `first` up to `stop` are the block's own, and any others are their neighbours.
struct Block {
  int64_t planes, lines, length, first, stop;

  int64_t plane() const { return lines * length; }
};

inline float clipped(float value, float limit) { return lesser(greater(value, -limit), limit); }

// Adds the gradient in the block's own planes, which are all that `target` has.
inline void add_roughness_gradient(const Block& b, const float* volume, float* __restrict target, float beta,
                                   float threshold) {
  auto pull = [=](int64_t i, int64_t j) { return clipped(volume[i] - volume[j], threshold); };
  // Runs go along z, or along x where there is only one slice.
  const int64_t run = b.length > 1 ? b.length : b.lines, runs = b.plane() / run;
  for (int64_t y = b.first; y < b.stop; y++)
    for (int64_t x = 0; x < runs; x++, target += run) {
      // A neighbour that is not there is replaced by the voxel itself, which pulls with no force.
      const int64_t at = y * b.plane() + x * run, left = x ? -run : 0, right = x + 1 < runs ? run : 0;
      const int64_t before = y ? -b.plane() : 0, after = y + 1 < b.planes ? b.plane() : 0;
      auto add = [&](int64_t z, int64_t below, int64_t above) {
        const int64_t i = at + z;
        target[z] += beta * ((pull(i, i + before) + pull(i, i + after)) + (pull(i, i + left) + pull(i, i + right)) +
                             (pull(i, i + below) + pull(i, i + above)));
      };
      add(0, 0, run > 1);
      for (int64_t z = 1; z < run - 1; z++) add(z, -1, 1);
      if (run > 1) add(run - 1, -1, 0);
    }
}

// The value, slope and bounding curvature along `direction`, at `step`, of the pairs that begin in the block.
inline std::array<double, 3> roughness_parabola(const Block& b, const float* volume, const float* direction,
                                                float step, float threshold) {
  constexpr int64_t CHUNK = 256;  // summed in single precision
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
