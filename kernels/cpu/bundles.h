// FDK's backprojection from fewer views; cbct_mbir/projector/bundles.py says how and why.
//
// For one tile of voxel columns and one bundle of views, it takes three steps:
//   1. `cut_rows` cuts the tile's shadow out of each frame, and resamples its rows about the tile's centre.
//   2. `mix_rows` resamples the columns likewise, and shares each view among the nodes. `store_band` sharpens
//      the nodes, and turns them so that z is the fastest axis.
//   3. `NodeStrip` sums the nodes for each voxel column, and interpolates that sum along z. Once is enough,
//      since a voxel's depth within its tile hardly changes over a bundle.
// No step needs a shuffle to interpolate. In the first two, vectors run along a frame's rows, whose samples are
// evenly spaced. In the last they run along z, and a tile is so shallow that a run of slices lands on evenly
// spaced fine rows, to within a fraction of one.
#pragma once

#include "simd.h"
// simd.h comes first: the footprint templates must see its overloads.
#include "tiles.h"

namespace {

// Linear interpolation blurs by a triangle. Taking this share of the second difference off undoes that, to
// within 1% up to half the pixels' Nyquist frequency.
constexpr float SHARPENING = 0.1f;

#define EACH_NODE _Pragma("GCC unroll 8") for (int node = 0; node < NODES; node++)

// Where each view of a bundle sees the patch.
INLINE void aim(const BundleJob& job, const Bundle& bundle, const Patch& patch) {
  const Geometry& g = job.g;
  const float lowest = job.first_height - patch.below - bundle.dither[1] / job.phases;
  for (int i = 0; i < bundle.views; i++) {
    const View& v = job.view[bundle.first_view + i];
    const Landing<float> at = land(v, job.centre_x, job.centre_y);
    const float column = at.column - 0.5f + patch.left, rows_per_mm = v.focal_rows * at.inverse_depth;
    const float height = lowest * g.dz + bundle.node[0].source_z - v.source_z;
    Aim& aim = job.aims[i];
    aim.column = int(floorf(column));
    aim.row = g.rows - 0.5f - v.normal_row - height * rows_per_mm, aim.row_step = -g.dz * rows_per_mm / job.phases;
    for (int fine = 0; fine < FINE; fine++) {
      const float place = column - aim.column + float(fine) / FINE;
      aim.tap[fine] = int(place), aim.share[fine] = place - int(place);
    }
  }
}

// Sets `lines`, [view][2][pixel], to this fine row and the next of every view's patch, at the pixels' own columns.
INLINE void cut_rows(const BundleJob& job, const Bundle& bundle, int width, int fine_row) {
  const int rows = job.g.rows, columns = job.g.columns, length = width + LANES;
  for (int i = 0; i < bundle.views; i++) {
    Aim& aim = job.aims[i];
    const int first = aim.column;
    const float* frame = job.frames + int64_t(bundle.first_view + i) * rows * columns;
    for (int next = 0; next < 2; next++) {
      const float row = lesser(greater(aim.row + aim.row_step * (fine_row + next), 0.0f), float(rows - 1));
      const int whole = int(row);
      const float share = row - whole;
      const float *upper = frame + int64_t(whole) * columns, *lower = upper + (whole + 1 < rows ? columns : 0);
      aim.ahead = (int64_t(bundle.first_view + i) * rows + whole - 2) * columns + first;
      float* line = job.lines + (2 * i + next) * length;
      if (first >= 0 && first + length <= columns) {
        for (int k = 0; k < length; k += LANES)
          store(line + k, between(load(upper + first + k), load(lower + first + k), splat(share)));
      } else {  // columns beyond the detector are zero
        const int start = first < 0 ? -first : 0, stop = columns - first < length ? columns - first : length;
        for (int k = 0; k < length; k += LANES) store(line + k, Vec{});
        for (int k = start; k < stop; k++) line[k] = upper[first + k] + share * (lower[first + k] - upper[first + k]);
      }
    }
  }
}

// Sets two rows of `mixed`, [node][fine column of a pixel][pixel], to weighted sums of the views' lines.
INLINE void mix_rows(const BundleJob& job, const Bundle& bundle, int width, float* mixed) {
  const int length = width + LANES;
  for (int fine = 0; fine < FINE; fine++)
    for (int k = 0; k < width; k += LANES) {
      Vec first[NODES] = {}, second[NODES] = {};
      const float *line = job.lines + k, *weights = job.weights + bundle.first_view * NODES;
      const float* later = job.frames + k + (fine ? job.g.columns + (fine - 1) * 2 * LANES : 0);
      for (const Aim* aim = job.aims; aim < job.aims + bundle.views; aim++, line += 2 * length, weights += NODES) {
        // No processor foresees so many strided streams, and here the fetch hides behind the arithmetic.
        __builtin_prefetch(later + aim->ahead, 0, 2);
        const float* at = line + aim->tap[fine];
        const Vec share = splat(aim->share[fine]);
        const Vec a = between(load(at), load(at + 1), share), b = between(load(at + length), load(at + length + 1), share);
        EACH_NODE first[node] += weights[node] * a, second[node] += weights[node] * b;
      }
      float* out = mixed + fine * width + k;
      EACH_NODE store(out + node * FINE * width, first[node]), store(out + (NODES + node) * FINE * width, second[node]);
    }
}

// Sharpens `slices` slices' worth of mixed rows, which have a spare row at each end, and stores them in the
// nodes' frames, [pair of runs][node][fine column][PAIR]. The runs go by phase, and then upwards.
INLINE void store_band(const BundleJob& job, int width, int first_slice, int slices) {
  const int row_stride = NODES * FINE * width;
  for (int line = 0; line < NODES * FINE; line++) {
    const int fine = line % FINE;
    const int before = fine ? -width : (FINE - 1) * width - 1, after = fine < FINE - 1 ? width : 1 - (FINE - 1) * width;
    for (int k = 0; k < width; k += LANES)
      for (int phase = 0; phase < job.phases; phase++)
        for (int slice = 0; slice < slices; slice += 4) {
          alignas(64) float sharp[4][LANES];
          for (int i = 0; i < 4; i++) {
            const float* at = job.mixed + ((slice + i) * job.phases + phase + 1) * row_stride + line * width + k;
            const Vec around = load(at - row_stride) + load(at + row_stride) + load(at + before) + load(at + after);
            store(sharp[i], (1 + 4 * SHARPENING) * load(at) - SHARPENING * around);
          }
          const int run = first_slice / RUN * job.phases + phase;
          float* out = job.nodes + run / 2 * job.pair_stride + (line / FINE * FINE * width + FINE * k + fine) * PAIR +
                       run % 2 * RUN + slice;
          for (int lane = 0; lane < LANES; lane += 4) {
            Quad quads[4];
            for (int i = 0; i < 4; i++) quads[i] = *reinterpret_cast<const LooseQuad*>(sharp[i] + lane);
            transpose_quads(quads);
            for (int i = 0; i < 4; i++) *reinterpret_cast<LooseQuad*>(out + FINE * (lane + i) * PAIR) = quads[i];
          }
        }
  }
}

INLINE void make_nodes(const BundleJob& job, const Bundle& bundle, const Patch& patch) {
  const int row_stride = NODES * FINE * patch.width;
  aim(job, bundle, patch);
  for (int slice = 0; slice < patch.height; slice += RUN) {
    const int slices = patch.height - slice < RUN ? patch.height - slice : RUN;
    if (slice) __builtin_memcpy(job.mixed, job.mixed + RUN * job.phases * row_stride, 2 * row_stride * sizeof(float));
    for (int row = slice ? 2 : 0; row < slices * job.phases + 2; row += 2) {
      cut_rows(job, bundle, patch.width, slice * job.phases + row - 1);
      mix_rows(job, bundle, patch.width, job.mixed + row * row_stride);
    }
    store_band(job, patch.width, slice, slices);
  }
}

// Up to LANES neighbouring voxel columns along x, and how they read the nodes.
struct NodeStrip {
  Vec left[NODES], right[NODES];  // the weights of two fine columns
  Ints column[NODES];             // the place of the left one
  Vec growth;                     // how much more than `phases` fine rows apart the slices land
  int count, place;               // of the voxel columns, in the tile

  METHOD void aim(const BundleJob& job, const Bundle& bundle, const Patch& patch, const Landing<float>* centres, Vec x, Vec y) {
    growth = Vec{};
    for (int node = 0; node < NODES; node++) {
      const Landing<Vec> at = land(bundle.node[node], x, y);
      const Vec fine = float(FINE) * (at.column - (centres[node].column + patch.left));
      const Vec nearness = job.g.usual_depth * at.inverse_depth;
      const Ints whole = truncate_lanes(fine);
      right[node] = nearness * nearness * (fine - to_floats(whole)), left[node] = nearness * nearness - right[node];
      column[node] = (whole + node * FINE * patch.width) * PAIR;
      growth += (at.inverse_depth - centres[node].inverse_depth) * (job.phases / (NODES * centres[node].inverse_depth));
    }
  }

  // Sets a pair of runs, in each column's line of fine rows, to the sum over the nodes. A line is [phase][slice],
  // and the second run lies `second` past the first.
  METHOD void gather(const float* nodes, float* first, int second, int line_stride) const {
    constexpr int VECTORS = PAIR / LANES;
    for (int i = 0; i < count; i++, first += line_stride) {
      Vec lefts[VECTORS] = {}, rights[VECTORS] = {};  // apart, so that no addition waits for the last
      EACH_NODE {
        const float* at = nodes + column[node][i];
        __asm__("" : "+r"(at));  // else GCC works out an address for each load
        for (int k = 0; k < VECTORS; k++)
          lefts[k] += left[node][i] * load(at + k * LANES), rights[k] += right[node][i] * load(at + PAIR + k * LANES);
      }
      for (int k = 0; k < VECTORS; k++) store(first + k * LANES + (2 * k < VECTORS ? 0 : second - RUN), lefts[k] + rights[k]);
    }
  }

  // Interpolates the lines, and adds them to one run of slices. `start` is the fine row of the job's first slice.
  METHOD void add_run(const BundleJob& job, const float* lines, int run, float start) const {
    const float middle = (RUN - 1) / 2.0f;
    const Vec row = growth * (job.first_height + run * RUN + middle) + start;
    const Ints whole = truncate_lanes(row), phase = whole & (job.phases - 1);
    const Vec shares = row - to_floats(whole);
    const Ints lower = run * RUN + phase * job.phase_stride + (whole >> __builtin_ctz(job.phases));
    const Ints upper = lower + job.phase_stride + ((phase == job.phases - 1) & (1 - job.phases * job.phase_stride));
    float* voxels = job.voxels + (run * job.tile * job.tile + place) * RUN;
    for (int i = 0; i < count; i++, lines += job.line_stride, voxels += RUN)
      for (int k = 0; k < RUN; k += LANES) {
        const Vec share = shares[i] + growth[i] * (lane_numbers() + (k - middle));
        store(voxels + k, load(voxels + k) + between(load(lines + lower[i] + k), load(lines + upper[i] + k), share));
      }
  }
};

INLINE void backproject_nodes(const BundleJob& job, const Bundle& bundle, const Patch& patch) {
  constexpr int STRIPS = SUMMED_COLUMNS / LANES;
  const float middle = (job.tile - 1) / 2.0f, start = job.phases * patch.below + bundle.dither[1];
  const int fine_runs = (patch.height + RUN - 1) / RUN * job.phases;
  Landing<float> centres[NODES];
  EACH_NODE centres[node] = land(bundle.node[node], job.centre_x, job.centre_y);
  NodeStrip strips[STRIPS];
  for (int x0 = 0; x0 < job.tile; x0 += LANES)
    for (int y0 = 0; y0 < job.tile; y0 += STRIPS) {
      int count = 0;
      for (int y = y0; y < y0 + STRIPS && y < job.tile; y++) {
        const int first = job.spans[2 * y] > x0 ? job.spans[2 * y] : x0;
        const int stop = job.spans[2 * y + 1] < x0 + LANES ? job.spans[2 * y + 1] : x0 + LANES;
        if (first >= stop) continue;
        const Vec x = job.centre_x + (lesser(lane_numbers() + float(first), splat(stop - 1)) - middle) * job.g.dx;
        NodeStrip& strip = strips[count++];
        strip.count = stop - first, strip.place = y * job.tile + first;
        strip.aim(job, bundle, patch, centres, x, splat(job.centre_y + (y - middle) * job.g.dy));
      }
      auto place_of = [&](int run) { return run % job.phases * job.phase_stride + run / job.phases * RUN; };
      for (int run = 0; run < fine_runs; run += 2)
        for (int i = 0, first = place_of(run), second = place_of(run + 1) - first; i < count; i++)
          strips[i].gather(job.nodes + run / 2 * job.pair_stride, job.sums + i * LANES * job.line_stride + first, second, job.line_stride);
      for (int i = 0; i < count; i++)
        for (int run = 0; run < job.runs; run++) strips[i].add_run(job, job.sums + i * LANES * job.line_stride, run, start);
    }
}

void add_bundle(const BundleJob& shared, const Bundle& bundle, Patch patch) {
  const BundleJob job = shared;  // a private copy cannot alias the arrays
  make_nodes(job, bundle, patch);
  backproject_nodes(job, bundle, patch);
}

}  // namespace
