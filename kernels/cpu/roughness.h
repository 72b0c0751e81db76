// Huber's penalty on first-order neighbours, in one pass over a block of planes [y][x][z]. With an infinite
// threshold it is the quadratic one. For a GPU, the same is in NumPy's terms in recon/objective/penalties.py
// and recon/solve/huber_preconditioner.py.
#pragma once

#include <stdint.h>

#include <array>
#include <vector>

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

struct AdmmStep {
  float weight, following;  // ADMM's own, over beta, in the last step and in the next
  float beta, relaxation;
};

// Updates `memory` for each pair along one axis, and adds the pair's pull to `total`. `thresholds` has one for
// each line. For axis 0, the block ends with the plane after its own, if there is one.
inline void add_admm_pulls(const Block& b, int axis, const AdmmStep& step, const float* volume, const float* scalings,
                           const float* thresholds, float* __restrict memory, float* __restrict total) {
  const int64_t apart = axis == 0 ? b.plane() : axis == 1 ? b.length : 1, count = b.length - (axis == 2);
  const float inverse = 1 / step.weight, carried = step.weight / step.following, strength = step.following * step.beta;
  const float kept = 1 - step.relaxation;
  std::vector<float> buffer(count);
  float* __restrict forces = buffer.data();
  for (int64_t y = 0; y < b.planes - (axis == 0); y++)
    for (int64_t x = 0; x < b.lines - (axis == 1); x++) {
      const int64_t start = y * b.plane() + x * b.length;
      const float threshold = thresholds[y * b.lines + x];
#pragma omp simd
      for (int64_t z = 0; z < count; z++) {
        const int64_t i = start + z;
        const float at = volume[i] - volume[i + apart], pull = clipped(at, threshold), wanted = memory[i];
        const float reach = scalings[i] * inverse, stiffness = reach * scalings[i];
        const float moved = (at + scalings[i] * wanted + stiffness * pull) / (1 + stiffness);
        const float dual = reach * (clipped(moved, threshold) - pull), split = wanted - dual;
        memory[i] = dual * carried + kept * split;
        forces[z] = strength * (split - dual * carried);
      }
      for (int64_t z = 0; z < count; z++) total[start + z] -= forces[z];
      for (int64_t z = 0; z < count; z++) total[start + z + apart] += forces[z];
    }
}
