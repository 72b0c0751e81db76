// The roughness penalties at one voxel of a block of planes [y][x][z], shared by the CPU and CUDA kernels.
// recon/objective/penalties.py and huber.py define them, in NumPy's terms.
#pragma once

#include "footprint.h"

// The planes from `first` up to `stop` are the block's own, and any others are their neighbours.
struct Block {
  long long planes, lines, length, first, stop;
};

// The distances in memory from a voxel to its six neighbours: before and after it along y, along x and along z.
// A neighbour that is not there is the voxel itself, which makes no step.
struct Apart {
  long long to[6];
};

template <class Term>
FOOTPRINT float sum_over(const Apart& apart, Term term) {
  const long long* to = apart.to;
  return (term(to[0]) + term(to[1])) + (term(to[2]) + term(to[3])) + (term(to[4]) + term(to[5]));
}

FOOTPRINT float square(float value) { return value * value; }
FOOTPRINT float clipped(float value, float limit) { return lesser(greater(value, -limit), limit); }

// The gradient of Huber's penalty on each pair of neighbours. With an infinite threshold it is the quadratic one.
FOOTPRINT float roughness_gradient(const float* voxel, const Apart& apart, float threshold) {
  return sum_over(apart, [&](long long k) { return clipped(*voxel - voxel[k], threshold); });
}

// The gradient of the quadratic penalty in which each pair has the mean of its voxels' weights.
FOOTPRINT float weighted_gradient(const float* voxel, const float* weight, const Apart& apart) {
  return 0.5f * sum_over(apart, [&](long long k) { return (*weight + weight[k]) * (*voxel - voxel[k]); });
}

FOOTPRINT float stiffness_at(const float* voxel, const Apart& apart, float threshold) {
  const float size = root(0.5f * sum_over(apart, [&](long long k) { return square(*voxel - voxel[k]); }));
  return threshold / greater(size, threshold);
}

// Adds the value, slope and bounding curvature along `direction`, at `step`, of Huber's penalty on a voxel's gradient.
FOOTPRINT void add_voxel_parabola(const float* voxel, const float* direction, const Apart& apart, float step,
                                  float threshold, float& value, float& slope, float& curvature) {
  auto change = [&](long long k) { return direction[k] - *direction; };
  auto difference = [&](long long k) { return voxel[k] - *voxel + step * change(k); };
  const float size = root(0.5f * sum_over(apart, [&](long long k) { return square(difference(k)); }));
  const float pull = lesser(size, threshold), weight = 0.5f * threshold / greater(size, threshold);
  value += pull * (size - 0.5f * pull);
  slope += weight * sum_over(apart, [&](long long k) { return difference(k) * change(k); });
  curvature += weight * sum_over(apart, [&](long long k) { return square(change(k)); });
}

// The same for the penalty on one pair of neighbours.
FOOTPRINT void add_pair_parabola(const float* voxel, const float* direction, long long apart, float step, float threshold,
                                 float& value, float& slope, float& curvature) {
  const float change = direction[apart] - *direction, difference = voxel[apart] - *voxel + step * change;
  const float pull = clipped(difference, threshold);
  value += pull * (difference - 0.5f * pull);
  slope += pull * change;
  curvature += change * change * lesser(threshold / fabsf(difference), 1.0f);
}
