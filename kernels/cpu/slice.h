// FDK's backprojection into one slice. The other kernels fill a vector with slices, so that one slice takes
// them nearly as long as sixteen. Here a vector is a run of voxels along x. Their rays land close together,
// so each row that they meet is loaded once, and shuffled into place.
#pragma once

#include "simd.h"
#include "tiles.h"

namespace {

// One voxel's reading, by linear interpolation. It serves where a run's rays land too far apart.
INLINE float interpolated(const SliceJob& job, const float* frame, float column, float row) {
  if (!(column > -1 && column < job.columns && row > -1 && row < job.rows)) return 0;
  const int left = int(column + 1) - 1, top = int(row + 1) - 1;
  float sum = 0;
  for (int i = top < 0 ? 0 : top; i <= top + 1 && i < job.rows; i++)
    for (int j = left < 0 ? 0 : left; j <= left + 1 && j < job.columns; j++)
      sum += (1 - fabsf(row - i)) * (1 - fabsf(column - j)) * frame[int64_t(i) * job.columns + j];
  return sum;
}

// window[index] for each lane, from a window of two vectors.
INLINE Vec pick_of_two(const float* window, Ints index) {
#ifdef HAS_WIDE_PICK
  return pick_wide(load(window), load(window + LANES), (Bits)index);
#else
  const Bits lanes = selector((Bits)(index & (LANES - 1)));
  const Ints is_low = index < LANES;
  return (Vec)((is_low & (Ints)pick(window, lanes)) | (~is_low & (Ints)pick(window + LANES, lanes)));
#endif
}

// Where the rays through a stretch of one line land in one view. They are worked out before any is read, so
// that no read waits for a division.
struct Landings {
  static constexpr int MOST = 256;
  alignas(64) float column[MOST], row[MOST], weight[MOST];
  alignas(64) int32_t left[MOST], top[MOST];  // the pixel at or before each landing, or -1 if that is outside

  METHOD void find(const SliceJob& job, const float* m, int y, int first, int count) {
    const float across = m[1] * y + m[2], down = m[4] * y + m[5], depth = m[7] * y + m[8];
    const Vec lowest = splat(job.repeats_rows ? 0 : -1), highest = splat(job.rows - job.repeats_rows);
    const Vec widest = splat(job.columns), last = splat(first + count - 1);
    const float dx[] = {m[0], m[3], m[6]};
    for (int i = 0; i < count; i += LANES) {
      // Lanes past the stretch repeat its last voxel, since they might lie behind the source.
      const Vec x = lesser(lane_numbers() + float(first + i), last), nearness = 1.0f / (dx[2] * x + depth);
      const Vec u = lesser(greater((dx[0] * x + across) * nearness, splat(-1)), widest);
      const Vec v = lesser(greater((dx[1] * x + down) * nearness, lowest), highest);
      store(column + i, u), store(row + i, v), store(weight + i, nearness * nearness);
      *(Ints*)(left + i) = truncate_lanes(u + 1) - 1, *(Ints*)(top + i) = truncate_lanes(v + 1) - 1;
    }
  }

  // The weighted readings of the run that starts at `i`. Along a line, the column and the row are monotonic.
  METHOD Vec readings(const SliceJob& job, const float* frame, int i) const {
    auto least = [i](const int32_t* a) { return a[i] < a[i + LANES - 1] ? a[i] : a[i + LANES - 1]; };
    auto most = [i](const int32_t* a) { return a[i] < a[i + LANES - 1] ? a[i + LANES - 1] : a[i]; };
    const int latest = job.columns - 2 * LANES, start = least(left) < latest ? least(left) : latest;
    const int highest = least(top), lowest = most(top) + 1;
    Vec sum{};
    if (start < 0 || most(left) - start > 2 * LANES - 2) {
      for (int lane = 0; lane < LANES; lane++) sum[lane] = interpolated(job, frame, column[i + lane], row[i + lane]);
      return sum * load(weight + i);
    }
    const Ints whole = *(const Ints*)(left + i), index = whole - start;
    const Vec fraction = load(column + i) - to_floats(whole);
    const int first = highest < 0 ? 0 : highest, last = lowest < job.rows ? lowest : job.rows - 1;
    const float* window = frame + int64_t(first) * job.columns + start;
    Vec apart = load(row + i) - float(first);
    for (int rows = last - first; rows >= 0; rows--, window += job.columns, apart -= 1.0f) {
      const Vec before = pick_of_two(window, index), after = pick_of_two(window, index + 1);
      sum += greater(1.0f - (Vec)((Bits)apart & 0x7fffffffu), Vec{}) * (before + fraction * (after - before));
    }
    return sum * load(weight + i);
  }

  // Whether all the rays land on the detector, between the same two rows, and less than a pixel apart.
  METHOD bool are_plain(const SliceJob& job, int count) const {
    const int last = count - 1;
    auto is_inside = [&](int i) { return left[i] >= 0 && left[i] < job.columns - LANES; };
    auto is_close = [&](int i) { return fabsf(column[i + 1] - column[i]) < 0.999f; };
    return count > 1 && top[0] == top[last] && top[0] >= 0 && top[0] + 1 < job.rows && is_inside(0) && is_inside(last) &&
           is_close(0) && is_close(last - 1);
  }

  // `readings` for such rays, with no branch.
  METHOD Vec plain_readings(const SliceJob& job, const float* frame, int i) const {
    const int start = left[i] < left[i + LANES - 1] ? left[i] : left[i + LANES - 1];
    const Ints whole = *(const Ints*)(left + i);
    const Bits lanes = selector((Bits)(whole - start));
    const Vec across = load(column + i) - to_floats(whole), down = load(row + i) - float(top[0]);
    auto in_row = [&](int k) {
      const float* window = frame + int64_t(top[0] + k) * job.columns + start;
      return between(pick(window, lanes), pick(window + 1, lanes), across);
    };
    return between(in_row(0), in_row(1), down) * load(weight + i);
  }
};

void add_fdk_slice(const SliceJob& shared) {
  const SliceJob job = shared;  // a private copy cannot alias the image
  Landings landings;
  for (int view = 0; view < job.views; view++) {
    const float* frame = job.frames + int64_t(view) * job.rows * job.columns;
    for (int y = job.first_line; y < job.stop_line; y++)
      for (int first = job.spans[2 * y], stop = job.spans[2 * y + 1]; first < stop; first += Landings::MOST) {
        const int count = stop - first < Landings::MOST ? stop - first : Landings::MOST;
        float* voxels = job.image + int64_t(y) * job.width + first;
        landings.find(job, job.matrices + 9 * view, y, first, count);
        int i = 0;
        if (landings.are_plain(job, count))
          for (; i + LANES <= count; i += LANES) store(voxels + i, load(voxels + i) + landings.plain_readings(job, frame, i));
        for (; i < count; i += LANES) {
          const Vec gain = landings.readings(job, frame, i);
          if (i + LANES <= count) store(voxels + i, load(voxels + i) + gain);
          else for (int lane = 0; lane < count - i; lane++) voxels[i + lane] += gain[lane];
        }
      }
  }
}

}  // namespace
