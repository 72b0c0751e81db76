// Fan-beam tiles. There is no z to run vectors along, so they hold eight images, or else eight voxels.
#pragma once

#include "strip.h"

namespace {

template <Kind kind, bool forward>
INLINE void fan_batch_strip(const TileJob& job, const Strip& strip, int view) {
  const Shadow<kind> shadow(job, strip, view);
  shadow.store_weights(job.weights, splat(1));
  alignas(32) int32_t first[LANES];
  *reinterpret_cast<Ints*>(first) = truncate_lanes(shadow.first) * LANES;
  for_tap_groups(shadow.taps, [&](auto taps, int tap) {
    float* frame = job.staged + view * job.view_stride + tap * LANES;
    const float* weights = job.weights + tap * LANES;
    float* voxel = strip.voxels;
    for (int i = 0, count = strip.count; i < count; i++, voxel += LANES) {
      float* column = frame + first[i];
      Vec images = load(voxel);
      for (int k = 0; k < taps.count; k++) {
        const float weight = weights[k * LANES + i];
        if (forward) store(column + k * LANES, load(column + k * LANES) + weight * images);
        else images += weight * load(column + k * LANES);
      }
      if (!forward) store(voxel, images);
    }
  });
}

template <Kind kind, bool forward>
INLINE void fan_single_strip(const TileJob& job, const Strip& strip) {
  const Vec used = lesser(greater(float(strip.count) - lane_numbers(), Vec{}), splat(1));
  const Vec values = forward ? used * load(strip.voxels) : Vec{};
  Vec sum{};
  for (int view = 0; view < job.views; view++) {
    const Shadow<kind> shadow(job, strip, view);
    alignas(32) int32_t first[LANES];
    *reinterpret_cast<Ints*>(first) = truncate_lanes(shadow.first);
    Vec before = shadow.integral(0);
    for (int tap = 0; tap < shadow.taps; tap += 4) {
      float* quads = job.staged + view * job.view_stride + 4 * tap;
      Vec taps[4];
      if (!forward) gather_quads(quads, first, taps);
      for (int k = 0; k < 4; k++) {
        const Vec after = shadow.integral(tap + k + 1);
        if (forward) taps[k] = (after - before) * values;
        else sum += (after - before) * taps[k];
        before = after;
      }
      if (forward) scatter_quads(quads, first, taps);
    }
  }
  if (!forward) store(strip.voxels, load(strip.voxels) + used * sum);
}

}  // namespace
