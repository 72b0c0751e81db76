// The adjoint of forward.cu, and FDK's backprojection. The lanes along x of a block share one voxel column, and
// each keeps a few of its slices in registers over all the views of a launch. Each lane works out the column's
// shadow in a different view, and then all of them use all the shadows.
#include "device.cuh"

// A voxel column's separable footprint in one view.
template <int TAPS>
struct alignas(16) Footprint {
  const float* line;  // of the staged frame, at the first column
  Trapezoid<float> shape;
  Ladder<float> ladder;
  float first_column, end_column, before;  // the last is the trapezoid's integral up to the first

  static DEVICE Footprint of(const Geometry& g, const View& v, Landing<float> at, const float* frame) {
    const Trapezoid<float> shape = trapezoid(g, v, at);
    const int first = floor_within(shape.start, 0, g.columns);
    const int end = floor_within(shape.start + shape.wide + shape.narrow + 1, 0, g.columns);
    return {frame + Offset(first) * g.rows, shape, ladder_for<TAPS>(g, v, at), float(first), float(end),
            integral_to(shape, float(first))};
  }

  DEVICE void add_to(float* sums, const Geometry& g) {
    Overlap<TAPS> overlaps[ELEMENTS<TAPS>];
#pragma unroll
    for (int j = 0; j < ELEMENTS<TAPS>; j++)
      overlaps[j].place(fmaf(float(own_element<TAPS>(j)), ladder.step, ladder.start), ladder.step, g.rows);
#pragma unroll 1
    for (float edge = first_column + 1; edge <= end_column; edge++, line += g.rows) {
      const float after = integral_to(shape, edge);
#pragma unroll
      for (int j = 0; j < ELEMENTS<TAPS>; j++) sums[j] += (after - before) * overlaps[j].integral(settled(line));
      before = after;
    }
  }
};

// FDK's linear interpolation between two columns, and between two rows unless it is fan-beam.
template <int TAPS>
struct alignas(16) Interpolation {
  const float* lines[2];
  float weights[2];
  Ladder<float> ladder;  // to each slice's centre, from the first row's

  static DEVICE Interpolation of(const Geometry& g, const View& v, Landing<float> at, const float* frame) {
    const Trapezoid<float> box = fdk_box(g, at);
    const int first = floor_within(box.start, 0, g.columns - 1), second = min(first + 1, g.columns - 1);
    auto weight = [&](int column) { return box.height * __saturatef(1 - fabsf(box.start - column)); };
    const Ladder<float> l = ladder_for<TAPS>(g, v, at);
    return {{frame + Offset(first) * g.rows, frame + Offset(second) * g.rows},
            {weight(first), second > first ? weight(second) : 0},
            {l.start + 0.5f * (l.step - 1), l.step}};
  }

  DEVICE void add_to(float* sums, const Geometry& g) {
    // Beyond the detector the nearest row is repeated, except in a helix.
    const float lowest = g.helical ? -1.0f : 0.0f, highest = g.helical ? g.rows : g.rows - 1;
#pragma unroll
    for (int j = 0; j < ELEMENTS<TAPS>; j++) {
      const float row = fminf(fmaxf(fmaf(float(own_element<TAPS>(j)), ladder.step, ladder.start), lowest), highest);
      const float first = floorf(fminf(fmaxf(row, 0.0f), float(g.rows - TAPS)));
      Overlap<TAPS> rows{int(first), {}};
#pragma unroll
      for (int k = 0; k < TAPS; k++) rows.weight[k] = __saturatef(1 - fabsf(row - first - k));
      sums[j] += weights[0] * rows.integral(lines[0]);
      sums[j] += weights[1] * rows.integral(lines[1]);
    }
  }
};

template <template <int> class Shadow, int TAPS>
DEVICE void backproject(float* slab, const float* staged, const int* spans, const View* poses, const Geometry& g,
                        int y0, int views) {
  __shared__ Shadow<TAPS> all_shadows[BLOCK_THREADS];
  Shadow<TAPS>* shadows = all_shadows + threadIdx.y * blockDim.x;
  const int x = blockIdx.x * blockDim.y + threadIdx.y, y = y0 + blockIdx.y, lanes = blockDim.x;
  const bool takes_part = x >= spans[2 * y] && x < spans[2 * y + 1];
  if (!__any_sync(WHOLE_WARP, takes_part)) return;

  float sums[ELEMENTS<TAPS>] = {};
#pragma unroll 1
  for (int first_view = 0; first_view < views; first_view += lanes) {
    const int count = takes_part ? min(lanes, views - first_view) : 0, view = first_view + threadIdx.x;
    if (int(threadIdx.x) < count) {
      const View v = poses[view];
      const Landing<float> at = land(v, g.first_x + x * g.dx, g.first_y + y * g.dy);
      shadows[threadIdx.x] = Shadow<TAPS>::of(g, v, at, staged + Offset(view) * g.columns * g.rows);
    }
    __syncwarp();
#pragma unroll 1
    for (int k = 0; k < count; k++) Shadow<TAPS>(shadows[k]).add_to(sums, g);
    __syncwarp();
  }

  // This thread alone has (y, x, z); other views add to it in later launches.
  float* voxels = slab + (Offset(y - y0) * g.nx + x) * g.nz;
#pragma unroll
  for (int j = 0; j < ELEMENTS<TAPS>; j++)
    if (takes_part && own_element<TAPS>(j) < g.nz) voxels[own_element<TAPS>(j)] += sums[j];
}

#define BACK_KERNEL(name, Shadow, TAPS)                                                                  \
  KERNEL name(float* __restrict__ slab, const float* __restrict__ staged, const int* __restrict__ spans, \
              const View* __restrict__ poses, Geometry g, int y0, int views) {                           \
    backproject<Shadow, TAPS>(slab, staged, spans, poses, g, y0, views);                                 \
  }

BACK_KERNEL(adjoint_0, Footprint, ANY_TAPS)
BACK_KERNEL(adjoint_1, Footprint, FAN_TAPS)
BACK_KERNEL(adjoint_2, Footprint, 2)
BACK_KERNEL(adjoint_3, Footprint, 3)
BACK_KERNEL(adjoint_4, Footprint, 4)
BACK_KERNEL(fdk_1, Interpolation, FAN_TAPS)
BACK_KERNEL(fdk_2, Interpolation, 2)
