// Transaxial footprints of a strip: up to LANES neighbouring voxel columns, one in each lane.
#pragma once

#include "simd.h"
// simd.h comes first: the footprint templates must see its overloads.
#include "tiles.h"

namespace {

enum class Kind { footprint, fdk };

struct Strip {
  Vec x, y;  // mm. Spare lanes repeat the last column.
  int count;
  float* voxels;
};

template <class Visit>
INLINE void for_each_strip(const TileJob& job, Visit visit) {
  const Geometry& g = job.g;
  for (int row = 0; row < job.height; row++) {
    const int32_t* span = job.spans + 2 * (job.y0 + row);
    const int end = span[1] < job.x0 + TILE ? span[1] : job.x0 + TILE;
    for (int x = span[0] > job.x0 ? span[0] : job.x0; x < end; x += LANES) {
      const Vec index = lesser(lane_numbers() + float(x), splat(float(end - 1)));
      visit(Strip{g.first_x + index * g.dx, splat(g.first_y + float(job.y0 + row) * g.dy),
                  end - x < LANES ? end - x : LANES,
                  job.voxels + (row * TILE + x - job.x0) * job.voxel_stride});
    }
  }
}

template <Kind kind>
struct Shadow {
  Landing<Vec> at;
  Trapezoid<Vec> shape;
  Vec first;  // detector column of the first tap

  static METHOD Landing<Vec> landing(const TileJob& job, const Strip& strip, int view) {
    return land(job.view[view], strip.x, strip.y);
  }

  METHOD void take_shape(const TileJob& job, int view) {
    shape = kind == Kind::fdk ? fdk_box(job.g, at) : trapezoid(job.g, job.view[view], at);
  }

  static METHOD Shadow of(const TileJob& job, const Strip& strip, int view) {
    Shadow shadow{landing(job, strip, view), {}, {}};
    shadow.take_shape(job, view);
    return shadow;
  }

  // Sets `first`, and returns how many columns from there on the footprint reaches on the detector.
  METHOD Vec place(const Geometry& g) {
    first = to_floats(truncate_lanes(lesser(greater(shape.start, Vec{}), splat(float(g.columns)))));
    return lesser(shape.start + shape.wide + shape.narrow, splat(float(g.columns))) - first;
  }

  // Gives every lane the same number of taps, all on the detector, so the loops over them have nothing
  // to mispredict. It is 0 if the strip misses the detector.
  METHOD int place_evenly(const Geometry& g) {
    const Vec width = place(g);
    int taps = 0;
    while (any_above(width, float(taps))) taps++;
    first = lesser(first, splat(float(g.columns - taps)));
    return taps;
  }

  // After `place_evenly`: how many of those taps each lane needs.
  METHOD Ints own_taps(int taps) const {
    return truncate_lanes(greater(lesser(shape.start + shape.wide + shape.narrow - first + 1.0f, splat(taps)), splat(1)));
  }

  METHOD Vec integral(int tap) const { return integral_to(shape, first + float(tap)); }

  METHOD void store_weights(float* weights, int taps, Vec scale) const {
    Vec before = integral(0);
    for (int tap = 0; tap < taps; tap++) {
      const Vec after = integral(tap + 1);
      store(weights + tap * LANES, (after - before) * scale);
      before = after;
    }
  }
};

template <int N>
struct Taps {
  static constexpr int count = N;
};

// Calls run(Taps<N>) with N known at compile time: these taps, but at most four.
template <class Run>
INLINE void with_taps(int taps, Run run) {
  switch (taps) {
    case 1: return run(Taps<1>{});
    case 2: return run(Taps<2>{});
    case 3: return run(Taps<3>{});
    default: return run(Taps<4>{});
  }
}

// Calls run(Taps<N>, first tap) on groups of at most four.
template <class Run>
INLINE void for_tap_groups(int taps, Run run) {
  for (int tap = 0; tap < taps; tap += 4) with_taps(taps - tap, [&](auto some) { run(some, tap); });
}

}  // namespace
