// Cone-beam tiles: vectors run along z in the volume and along rows in a frame.
//
// Each stage finishes all the columns of a strip before the next starts. An unaligned load
// straight after the store that it overlaps would stall.
#pragma once

#include "resample.h"
#include "strip.h"

namespace {

struct Range {
  int first, count;  // multiples of 8
};

// The whole vectors of [0, limit) that any lane's [low, high) touches. Depth is monotonic along a strip.
INLINE Range cover(Vec low, Vec high, int limit) {
  const float slack = 0.01f, top = float(limit);
  const int first = int(lesser(greater(lesser(low[0], low[7]) - slack, 0.0f), top)) & -LANES;
  const int end = int(greater(lesser(greater(high[0], high[7]) + slack + 1, top), 0.0f));
  return {first, (end - first + LANES - 1) & -LANES};
}

struct Reach {
  Ladder<Vec> ladder;
  Vec slices_per_row;
  Range rows, slices;
};

INLINE Reach reach_of(const Geometry& g, const View& v, Landing<Vec> at, float widen) {
  const Ladder<Vec> l = ladder(g, v, at);
  const Vec inverse = 1.0f / l.step;
  return {l, inverse, cover(l.start - widen, l.start + l.step * float(g.nz) + widen, g.rows),
          cover(-l.start * inverse, (float(g.rows) - l.start) * inverse, g.nz)};
}

// Calls run(Taps<N>, taps) for outputs at most this wide, with N = 0 for the uncommon sizes.
template <class Run>
INLINE void with_axial_taps(float widest, Run run) {
  if (widest <= 1) run(Taps<2>{}, 2);
  else if (widest <= 2) run(Taps<3>{}, 3);
  else if (widest <= 3) run(Taps<4>{}, 4);
  else if (widest <= 4) run(Taps<5>{}, 5);
  else if (widest <= 5) run(Taps<6>{}, 6);
  else run(Taps<0>{}, int(widest) + 2);
}

INLINE void cone_forward_strip(const TileJob& job, const Strip& strip, int view) {
  auto shadow = Shadow<Kind::footprint>::of(job, strip, view);
  const int columns = shadow.place_evenly(job.g);
  const Reach reach = reach_of(job.g, job.view[view], shadow.at, 0);
  const Range rows = reach.rows;
  if (!columns || rows.count <= 0) return;
  shadow.store_weights(job.weights, columns, reach.ladder.step * (1 / ONE));
  const Ints first = truncate_lanes(shadow.first);
  const int64_t line_stride = job.line_stride, column_stride = job.column_stride;

  const float widest = greater(reach.slices_per_row[0], reach.slices_per_row[7]);
  const int outputs = outputs_per_vector(widest);
  with_axial_taps(widest, [&](auto fixed, int taps) {
    for (int i = 0; i < strip.count; i++) {
      // In double, so that these weights are the adjoint's to the last bit or two.
      const double step = 1.0 / reach.ladder.step[i];
      resample<fixed.count, false>(job.lines + i * line_stride, rows.count, strip.voxels + i * job.voxel_stride,
                                   (rows.first - double(reach.ladder.start[i])) * step, step,
                                   reach.slices_per_row[i], outputs, taps);
    }
  });

  float* frame = job.staged + view * job.view_stride + rows.first;
  for_tap_groups(columns, [&](auto taps, int tap) {
    for (int i = 0; i < strip.count; i++) {
      Vec weight[taps.count];
      for (int k = 0; k < taps.count; k++) weight[k] = splat(job.weights[(tap + k) * LANES + i]);
      const float* line = job.lines + i * line_stride;
      float* column = frame + (first[i] + tap) * column_stride;
      for (const float* const end = line + rows.count; line < end; line += LANES, column += LANES) {
        const Vec value = load(line);
        for (int k = 0; k < taps.count; k++)
          store(column + k * column_stride, load(column + k * column_stride) + weight[k] * value);
      }
    }
  });
}

template <Kind kind>
INLINE void cone_back_strip(const TileJob& job, const Strip& strip, int view) {
  constexpr bool fdk = kind == Kind::fdk;
  auto shadow = Shadow<kind>::of(job, strip, view);
  const int columns = shadow.place_evenly(job.g);
  const Reach reach = reach_of(job.g, job.view[view], shadow.at, fdk ? 0.5f : 0.0f);
  const Range rows = reach.rows, slices = reach.slices;
  if (!columns || rows.count <= 0 || slices.count <= 0) return;
  shadow.store_weights(job.weights, columns, splat(1 / ONE));
  const Ints first = truncate_lanes(shadow.first);
  const int64_t line_stride = job.line_stride, column_stride = job.column_stride;

  const float* frame = job.staged + view * job.view_stride + rows.first;
  for_tap_groups(columns, [&](auto taps, int tap) {
    for (int i = 0; i < strip.count; i++) {
      Vec weight[taps.count];
      for (int k = 0; k < taps.count; k++) weight[k] = splat(job.weights[(tap + k) * LANES + i]);
      float* line = job.lines + i * line_stride + rows.first;
      const float* column = frame + (first[i] + tap) * column_stride;
      for (const float* const end = line + rows.count; line < end; line += LANES, column += LANES) {
        Vec sum = weight[0] * load(column);
        for (int k = 1; k < taps.count; k++) sum += weight[k] * load(column + k * column_stride);
        store(line, tap ? sum + load(line) : sum);
      }
    }
  });

  const Vec step = reach.ladder.step;
  const float longest = greater(step[0], step[7]);
  auto resample_lane = [&](auto fixed, auto add, float* out, int i, int outputs, int taps) {
    const double start = reach.ladder.start[i] + (slices.first + (fdk ? 0.5 : 0.0)) * step[i] - (fdk ? 0.5 : 0.0);
    resample<fixed.count, add.count>(out, slices.count, job.lines + i * line_stride, start, step[i],
                                     fdk ? 1.0f : step[i], outputs, taps);
  };
  float* voxels = strip.voxels + slices.first;
  if (longest <= 1) {
    for (int i = 0; i < strip.count; i++)
      resample_lane(Taps<2>{}, Taps<true>{}, voxels + i * job.voxel_stride, i, LANES, 2);
    return;
  }
  float* resampled = job.lines + LANES * line_stride;
  const int outputs = outputs_per_vector(longest);
  with_axial_taps(fdk ? 1.0f : longest, [&](auto fixed, int taps) {
    for (int i = 0; i < strip.count; i++)
      resample_lane(fixed, Taps<false>{}, resampled + i * line_stride, i, outputs, taps);
  });
  for (int i = 0; i < strip.count; i++) {
    float *line = resampled + i * line_stride, *column = voxels + i * job.voxel_stride;
    for (int z = 0; z < slices.count; z += LANES) store(column + z, load(column + z) + load(line + z));
  }
}

}  // namespace
