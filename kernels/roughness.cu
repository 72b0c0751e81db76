// The roughness penalties, and the inner steps of recon/solve/huber_preconditioner.py, each in one pass over a block.
// A thread keeps one place in the plane and walks along y, so a voxel's neighbours are in the cache.
#include "device.cuh"
#include "neighbours.h"

constexpr int PLANES_A_THREAD = 32;

// Calls work(place in the block, apart) for the thread's voxels, among the planes from `first` up to `stop`.
template <class Work>
DEVICE void walk(const Block& b, Offset first, Offset stop, Work work) {
  const unsigned place = blockIdx.x * blockDim.x + threadIdx.x, x = place / unsigned(b.length), z = place % unsigned(b.length);
  const Offset plane = b.lines * b.length, start = first + blockIdx.y * PLANES_A_THREAD;
  if (place >= plane) return;
#pragma unroll 1
  for (Offset y = start; y < stop && y < start + PLANES_A_THREAD; y++)
    work(y * plane + place, Apart{{y ? -plane : 0, y + 1 < b.planes ? plane : 0, x ? -b.length : 0,
                                   x + 1 < b.lines ? b.length : 0, z ? -1 : 0, z + 1 < b.length ? 1 : 0}});
}

// Calls work(place, apart, result) for the block's own voxels, which are all that `target` has.
template <class Work>
DEVICE void update(const Block& b, float* target, Work work) {
  walk(b, b.first, b.stop, [&](Offset i, const Apart& apart) { work(i, apart, target[i - b.first * b.lines * b.length]); });
}

KERNEL add_roughness(const float* __restrict__ volume, float* target, Block b, float beta, float threshold) {
  update(b, target, [&](Offset i, const Apart& apart, float& total) { total += beta * roughness_gradient(volume + i, apart, threshold); });
}

KERNEL add_weighted_roughness(const float* __restrict__ volume, const float* __restrict__ weights, float* target, Block b,
                              float beta) {
  update(b, target, [&](Offset i, const Apart& apart, float& total) { total += beta * weighted_gradient(volume + i, weights + i, apart); });
}

KERNEL huber_stiffness(const float* __restrict__ volume, float* target, Block b, float threshold) {
  update(b, target, [&](Offset i, const Apart& apart, float& stiffness) { stiffness = stiffness_at(volume + i, apart, threshold); });
}

// Each thread leaves its share of a value, a slope and a curvature in `sums`, as [3][thread].
template <class Work>
DEVICE void sum_parabolas(const Block& b, double* sums, Work work) {
  float value = 0, slope = 0, curvature = 0;
  walk(b, b.first, b.stop, [&](Offset i, const Apart& apart) { work(i, apart, value, slope, curvature); });
  const Offset across = Offset(gridDim.x) * blockDim.x, threads = across * gridDim.y;
  sums += blockIdx.y * across + blockIdx.x * blockDim.x + threadIdx.x;
  sums[0] = value, sums[threads] = slope, sums[2 * threads] = curvature;
}

KERNEL huber_along(const float* __restrict__ volume, const float* __restrict__ direction, double* sums, Block b, float step,
                   float threshold) {
  sum_parabolas(b, sums, [&](Offset i, const Apart& apart, float& value, float& slope, float& curvature) {
    add_voxel_parabola(volume + i, direction + i, apart, step, threshold, value, slope, curvature);
  });
}

KERNEL roughness_along(const float* __restrict__ volume, const float* __restrict__ direction, double* sums, Block b,
                       float step, float threshold) {
  sum_parabolas(b, sums, [&](Offset i, const Apart& apart, float& value, float& slope, float& curvature) {
#pragma unroll
    for (int axis = 0; axis < 3; axis++)
      add_pair_parabola(volume + i, direction + i, apart.to[2 * axis + 1], step, threshold, value, slope, curvature);
  });
}

// ADMM's memory is [y][x][z] for each axis, `axis_stride` apart, with a number for the pair that begins at each of the
// block's own voxels. Those come first, and one plane may follow. Calls work(place, apart, memory) for each pair.
template <class Work>
DEVICE void for_pairs(const Block& b, float* memory, Offset axis_stride, Work work) {
  walk(b, 0, b.stop, [&](Offset i, const Apart& apart) {
#pragma unroll
    for (int axis = 0; axis < 3; axis++)
      if (const Offset next = apart.to[2 * axis + 1]) work(i, next, memory[axis * axis_stride + i]);
  });
}

// The part of a pair's `wanted` difference that the penalty refuses.
DEVICE float dual_of(float wanted, const float* stiffness, Offset apart, float weight) {
  const float mean = 0.5f * (*stiffness + stiffness[apart]);
  return wanted * mean / (mean + weight);
}

KERNEL add_admm_moves(const float* __restrict__ step, float* memory, Block b, Offset axis_stride, float relaxation) {
  for_pairs(b, memory, axis_stride, [&](Offset i, Offset next, float& kept) { kept += relaxation * (step[i + next] - step[i]); });
}

// Each voxel gathers the forces of its pairs. So the memory must stay as it is until the next kernel.
KERNEL add_admm_pulls(const float* __restrict__ stiffness, const float* __restrict__ memory, float* total, Block b,
                      Offset axis_stride, float weight, float carried, float strength) {
  const Offset own = b.stop * b.lines * b.length;
  walk(b, 0, b.planes, [&](Offset i, const Apart& apart) {
    auto force = [&](int axis, Offset first, Offset next) {
      if (!next || first >= own) return 0.0f;
      const float wanted = memory[axis * axis_stride + first];
      return wanted - (1 + carried) * dual_of(wanted, stiffness + first, next, weight);
    };
    float sum = 0;
#pragma unroll
    for (int axis = 0; axis < 3; axis++)
      sum += force(axis, i + apart.to[2 * axis], -apart.to[2 * axis]) - force(axis, i, apart.to[2 * axis + 1]);
    total[i] += strength * sum;
  });
}

KERNEL carry_admm_duals(const float* __restrict__ stiffness, float* memory, Block b, Offset axis_stride, float weight,
                        float carried, float relaxation) {
  for_pairs(b, memory, axis_stride, [&](Offset i, Offset next, float& wanted) {
    const float dual = dual_of(wanted, stiffness + i, next, weight);
    wanted = dual * carried + (1 - relaxation) * (wanted - dual);
  });
}
