// Cone-beam tiles: vectors run along z in the volume and along rows in a frame.
//
// Where two stages meet in lines of scratch memory, each finishes a group of voxel columns before the next
// starts. An unaligned load straight after the store that it overlaps would stall.
#pragma once

#include "resample.h"
#include "strip.h"

namespace {

constexpr int LAST = LANES - 1;
#define UNROLL _Pragma("GCC unroll 2")
#define EACH_TURN _Pragma("GCC unroll 4") for (int turn = 0; turn < TURNS; turn++)

struct Range {
  int first, count;  // multiples of LANES
};

// The whole vectors of [0, limit) that any lane's [low, high) touches. Depth is monotonic along a strip.
INLINE Range cover(Vec low, Vec high, int limit) {
  const float slack = 0.01f, top = float(limit);
  const int start = int(lesser(greater(lesser(low[0], low[LAST]) - slack, 0.0f), top)), first = start & -LANES;
  const int end = int(greater(lesser(greater(high[0], high[LAST]) + slack + 1, top), 0.0f));
  // Rounding must not make a vector out of nothing: the margins of the lines allow only for ranges that touch.
  return {first, start < end ? (end - first + LANES - 1) & -LANES : 0};
}

struct Reach {
  Ladder<Vec> ladder;
  Vec slices_per_row;
  Range rows, slices;
};

// Interpolation reaches `widen` rows further than overlap does, from a slice and from the detector's edge alike.
INLINE Reach reach_of(const Geometry& g, const View& v, Landing<Vec> at, float widen) {
  const Ladder<Vec> l = ladder(g, v, at);
  const Vec inverse = 1.0f / l.step;
  return {l, inverse, cover(l.start - widen, l.start + l.step * float(g.nz) + widen, g.rows),
          cover((-widen - l.start) * inverse, (float(g.rows) + widen - l.start) * inverse, g.nz)};
}

// Calls run(Taps<N>) for outputs at most this wide, with N = 0 for the uncommon sizes.
template <class Run>
INLINE void with_axial_taps(float widest, Run run) {
  if (widest <= 1) run(Taps<2>{});
  else if (widest <= 2) run(Taps<3>{});
  else if (widest <= 3) run(Taps<4>{});
  else if (widest <= 4) run(Taps<5>{});
  else if (widest <= 5) run(Taps<6>{});
  else run(Taps<0>{});
}

// The weights of one voxel column on N neighbouring detector columns.
template <int N>
struct ColumnWeights {
  Vec weight[N];
  int64_t stride;

  METHOD ColumnWeights(const TileJob& job, int tap, int lane) : stride(job.column_stride) {
    for (int k = 0; k < N; k++) weight[k] = splat(job.weights[(tap + k) * LANES + lane]);
  }

  METHOD void spread(Vec value, float* column) const {
    for (int k = 0; k < N; k++) store(column + k * stride, load(column + k * stride) + weight[k] * value);
  }

  METHOD Vec gather(const float* column) const {
    Vec sum = weight[0] * load(column);
    for (int k = 1; k < N; k++) sum += weight[k] * load(column + k * stride);
    return sum;
  }
};

// The frame in which each image of the tile is seen as the tile itself is in `view`.
template <int TURNS>
struct Frames {
  float* of[TURNS];

  METHOD Frames(const TileJob& job, int view, int row) {
    EACH_TURN of[turn] = job.staged + ((view & -TURNS) + ((view + turn) & (TURNS - 1))) * job.view_stride + row;
  }
};

// A short column takes as many taps as any in its strip, since choosing would cost more than it saves.
template <int TURNS, Kind kind>
INLINE Ints taps_to_use(const Shadow<kind>& shadow, int most, Range rows) {
  return rows.count * TURNS >= 12 * LANES ? shadow.own_taps(most) : Ints{} + most;
}

template <int TURNS>
INLINE void cone_forward_strip(const TileJob& job, const Strip& strip, int view) {
  auto shadow = Shadow<Kind::footprint>::of(job, strip, view);
  const int columns = shadow.place_evenly(job.g);
  const Reach reach = reach_of(job.g, job.view[view], shadow.at, 0);
  const Range rows = reach.rows;
  if (!columns || rows.count <= 0) return;
  shadow.store_weights(job.weights, columns, reach.ladder.step * (1 / ONE));
  const Ints first = truncate_lanes(shadow.first), taps_of = taps_to_use<TURNS>(shadow, columns, rows);
  const Frames<TURNS> frames(job, view, rows.first);

  const float widest = greater(reach.slices_per_row[0], reach.slices_per_row[LAST]);
  const int outputs = outputs_per_vector(widest);
  // In double, so that these weights are the adjoint's to the last bit or two.
  auto step_of = [&](int i) { return 1.0 / reach.ladder.step[i]; };
  auto start_of = [&](int i) { return (rows.first - double(reach.ladder.start[i])) * step_of(i); };
  auto rows_of = [&](auto axial, int i) {
    return Resampler<axial.count, axial.count != 2>(strip.voxels + i * job.voxel_stride, start_of(i), step_of(i),
                                                    reach.slices_per_row[i], outputs, int(widest) + 2);
  };

  auto project = [&](auto line_of) {  // the usual case goes straight from voxels to pixels
    for (int i = 0; i < strip.count; i++)
      with_taps(taps_of[i], [&](auto taps) {
        auto line = line_of(i);
        const ColumnWeights<taps.count> weights(job, 0, i);
        int64_t pixel = first[i] * job.column_stride;
        for (const int64_t end = pixel + rows.count; pixel < end; pixel += LANES, line.move_on())
          EACH_TURN weights.spread(line.outputs(turn * job.turn_stride), frames.of[turn] + pixel);
      });
  };
  auto in_band = [&](auto axial) {
    project([&](int i) {
      return Band<axial.count>(strip.voxels + i * job.voxel_stride, start_of(i), step_of(i), reach.slices_per_row[i]);
    });
  };
  if (columns <= 4) {
    const float band = band_taps(reach.slices_per_row[0], reach.slices_per_row[LAST], widest);
    if (band <= 3) return in_band(Taps<3>{});
    if (widest <= 1) return project([&](int i) { return rows_of(Taps<2>{}, i); });
    if (outputs == LANES) return project([&](int i) { return rows_of(Taps<3>{}, i); });
    if (band <= 4) return in_band(Taps<4>{});
  }

  constexpr int GROUP = LINES_AT_ONCE / TURNS;
  for (int group = 0; group < strip.count; group += GROUP) {
    const int count = strip.count - group < GROUP ? strip.count - group : GROUP;
    with_axial_taps(widest, [&](auto axial) {
      for (int i = 0; i < count; i++) {
        auto line = rows_of(axial, group + i);
        float* out = job.lines + i * TURNS * job.line_stride;
        UNROLL for (const float* const end = out + rows.count; out < end; out += outputs, line.move_on())
          EACH_TURN store(out + turn * job.line_stride, line.outputs(turn * job.turn_stride));
      }
    });
    for_tap_groups(columns, [&](auto taps, int tap) {
      for (int i = 0; i < count; i++) {
        const ColumnWeights<taps.count> weights(job, tap, group + i);
        const float* line = job.lines + i * TURNS * job.line_stride;
        int64_t pixel = (first[group + i] + tap) * job.column_stride;
        UNROLL for (const float* const end = line + rows.count; line < end; line += LANES, pixel += LANES)
          EACH_TURN weights.spread(load(line + turn * job.line_stride), frames.of[turn] + pixel);
      }
    });
  }
}

template <Kind kind, int TURNS>
INLINE void cone_back_strip(const TileJob& job, const Strip& strip, int view) {
  constexpr bool fdk = kind == Kind::fdk;
  auto shadow = Shadow<kind>::of(job, strip, view);
  const int columns = shadow.place_evenly(job.g);
  const Reach reach = reach_of(job.g, job.view[view], shadow.at, fdk ? 0.5f : 0.0f);
  const Range rows = reach.rows, slices = reach.slices;
  if (!columns || rows.count <= 0 || slices.count <= 0) return;
  shadow.store_weights(job.weights, columns, splat(1 / ONE));
  const Ints first = truncate_lanes(shadow.first), taps_of = taps_to_use<TURNS>(shadow, columns, rows);
  const Frames<TURNS> frames(job, view, rows.first);
  const Vec step = reach.ladder.step;
  const float longest = greater(step[0], step[LAST]);
  const int outputs = outputs_per_vector(longest);
  const float band = band_taps(step[0], step[LAST], fdk ? 1.0f : longest);

  constexpr int GROUP = LINES_AT_ONCE / TURNS;
  for (int group = 0; group < strip.count; group += GROUP) {
    const int count = strip.count - group < GROUP ? strip.count - group : GROUP;
    for (int i = 0; i < count; i++)
      for_tap_groups(taps_of[group + i], [&](auto taps, int tap) {
        const ColumnWeights<taps.count> weights(job, tap, group + i);
        float* line = job.lines + i * TURNS * job.line_stride + rows.first;
        int64_t pixel = (first[group + i] + tap) * job.column_stride;
        UNROLL for (const float* const end = line + rows.count; line < end; line += LANES, pixel += LANES)
          EACH_TURN {
            const Vec sum = weights.gather(frames.of[turn] + pixel);
            store(line + turn * job.line_stride, tap ? sum + load(line + turn * job.line_stride) : sum);
          }
      });

    float* voxels = strip.voxels + group * job.voxel_stride + slices.first;
    auto line_at = [&](int i) { return job.lines + i * TURNS * job.line_stride; };
    auto width_of = [&](int i) { return fdk ? 1.0f : step[group + i]; };
    auto start_of = [&](int i) {
      const double centre = fdk ? 0.5 : 0.0;
      return reach.ladder.start[group + i] + (slices.first + centre) * step[group + i] - centre;
    };
    auto slices_of = [&](auto axial, auto sparse, int i) {
      return Resampler<axial.count, sparse.count>(line_at(i), start_of(i), step[group + i], width_of(i), outputs, int(longest) + 2);
    };
    auto add = [&](auto line_of) {  // the usual case adds straight to the voxels
      for (int i = 0; i < count; i++) {
        auto line = line_of(i);
        float* out = voxels + i * job.voxel_stride;
        for (const float* const end = out + slices.count; out < end; out += LANES, line.move_on())
          EACH_TURN {
            float* sums = out + turn * job.turn_stride;
            store(sums, line.template outputs<true>(turn * job.line_stride, load(sums)));
          }
      }
    };
    auto in_band = [&](auto axial) {
      add([&](int i) { return Band<axial.count>(line_at(i), start_of(i), step[group + i], width_of(i)); });
    };
    if (band <= 4 || outputs == LANES) {
      if (band <= 3) in_band(Taps<3>{});
      else if (longest <= 1) add([&](int i) { return slices_of(Taps<2>{}, Taps<false>{}, i); });
      else if (outputs == LANES) add([&](int i) { return slices_of(Taps<fdk ? 2 : 3>{}, Taps<true>{}, i); });
      else in_band(Taps<4>{});
      continue;
    }
    float* resampled = job.lines + LINES_AT_ONCE * job.line_stride;
    with_axial_taps(fdk ? 1.0f : longest, [&](auto axial) {
      for (int i = 0; i < count; i++) {
        auto line = slices_of(axial, Taps<true>{}, i);
        float* out = resampled + i * TURNS * job.line_stride;
        UNROLL for (const float* const end = out + slices.count; out < end; out += outputs, line.move_on())
          EACH_TURN store(out + turn * job.line_stride, line.outputs(turn * job.line_stride));
      }
    });
    for (int i = 0; i < count; i++)
      for (int turn = 0; turn < TURNS; turn++) {
        const float* line = resampled + (i * TURNS + turn) * job.line_stride;
        float* column = voxels + i * job.voxel_stride + turn * job.turn_stride;
        UNROLL for (int z = 0; z < slices.count; z += LANES) store(column + z, load(column + z) + load(line + z));
      }
  }
}

}  // namespace
