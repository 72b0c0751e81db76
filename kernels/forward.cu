// Forward projection as a gather, so that it needs no atomics. The lanes along x of a block share a few neighbouring
// detector columns, and each sums a few of their rows. Each lane works out the footprint of a different voxel column in
// those columns' wedge, and then all of them use all the footprints. A voxel column's integral over a row is the same in
// every detector column, so it is worked out once.
#include "device.cuh"

constexpr int FORWARD_COLUMNS = 4;

// a x + b y + c >= 0 for the voxel indices whose footprints may lie on the inner side of a column's edge.
struct HalfPlane {
  float a, b, c;
};

DEVICE HalfPlane inside_of(const Geometry& g, const View& v, int edge, float side, float slack) {
  const float slope = (float(edge) - v.normal_column) / v.focal_columns;
  const float a = side * (v.cosine + slope * v.sine), b = side * (v.sine - slope * v.cosine);
  const float reach = slack * 0.5f * (fabsf(a) * g.dx + fabsf(b) * g.dy);
  const float at_origin = side * (v.source_across + slope * v.origin_depth);
  return {a * g.dx, b * g.dy, a * g.first_x + b * g.first_y - at_origin + reach};
}

// Narrows [low, high) to the indices i with rate i + offset >= 0.
DEVICE void clip(float rate, float offset, int& low, int& high) {
  if (rate > 0) low = floor_within(-offset / rate + 1, low, high);
  else if (rate < 0) high = floor_within(-offset / rate + 1, low, high);
  else if (offset < 0) high = low;
}

// A voxel column, as the detector columns see it.
struct alignas(16) Crossing {
  float weights[FORWARD_COLUMNS];  // for each slice of overlap
  float first_row, slices_per_row;
  int place;  // in the slab, counted in voxel columns
  int is_seen;
};

template <int TAPS>
DEVICE Crossing crossing_of(const Geometry& g, const View& v, int column, int x, int y, int y0) {
  const Landing<float> at = land(v, g.first_x + x * g.dx, g.first_y + y * g.dy);
  const Trapezoid<float> shape = trapezoid(g, v, at);
  const Ladder<float> l = ladder_for<TAPS>(g, v, at);
  Crossing crossing{{}, l.start, 1 / l.step, (y - y0) * g.nx + x, true};
  float before = integral_to(shape, float(column));
#pragma unroll
  for (int c = 0; c < FORWARD_COLUMNS; c++) {
    const float after = integral_to(shape, float(column + c + 1));
    crossing.weights[c] = (after - before) * l.step, before = after;
  }
  return crossing;
}

// Adds the slab of rows y0 <= y < y1 to the staged frames. `slack` widens the wedge for voxels near the source.
template <int TAPS>
DEVICE void project(const float* slab, float* staged, const int* spans, const View* poses, const Geometry& g, int y0,
                    int y1, float slack) {
  __shared__ Crossing all_crossings[BLOCK_THREADS];
  Crossing* crossings = all_crossings + threadIdx.y * blockDim.x;
  const int column = (blockIdx.x * blockDim.y + threadIdx.y) * FORWARD_COLUMNS, view = blockIdx.y, lanes = blockDim.x;
  const View v = poses[view];
  const HalfPlane left = inside_of(g, v, column, 1, slack);
  const HalfPlane right = inside_of(g, v, min(column + FORWARD_COLUMNS, g.columns), -1, slack);
  const bool along_y = fabsf(left.a) >= fabsf(left.b);  // step the way that the wedge runs
  const int end = column >= g.columns ? 0 : along_y ? y1 : g.nx;

  float sums[FORWARD_COLUMNS][ELEMENTS<TAPS>] = {};
#pragma unroll 1
  for (int major = (along_y ? y0 : 0) + threadIdx.x; __any_sync(WHOLE_WARP, major < end); major += lanes) {
    int low = along_y ? 0 : y0, high = major >= end ? low : along_y ? g.nx : y1;
    clip(along_y ? left.a : left.b, (along_y ? left.b : left.a) * major + left.c, low, high);
    clip(along_y ? right.a : right.b, (along_y ? right.b : right.a) * major + right.c, low, high);
#pragma unroll 1
    for (int minor = low; __any_sync(WHOLE_WARP, minor < high); minor++) {
      const int x = along_y ? minor : major, y = along_y ? major : minor;
      const bool takes_part = minor < high && x >= spans[2 * y] && x < spans[2 * y + 1];
      crossings[threadIdx.x] = takes_part ? crossing_of<TAPS>(g, v, column, x, y, y0) : Crossing{};
      __syncwarp();
#pragma unroll 1
      for (int k = 0; k < lanes; k++) {
        const Crossing crossing = crossings[k];
        if (!crossing.is_seen) continue;
        const float* voxels = settled(slab + Offset(crossing.place) * g.nz);
#pragma unroll
        for (int j = 0; j < ELEMENTS<TAPS>; j++) {
          Overlap<TAPS> overlap;
          const float bottom = (float(own_element<TAPS>(j)) - crossing.first_row) * crossing.slices_per_row;
          overlap.place(bottom, crossing.slices_per_row, g.nz);
          const float integral = overlap.integral(voxels);
#pragma unroll
          for (int c = 0; c < FORWARD_COLUMNS; c++) sums[c][j] += crossing.weights[c] * integral;
        }
      }
      __syncwarp();
    }
  }

  // This thread alone has (view, column, row); other slabs add to it in later launches.
  float* line = staged + (Offset(view) * g.columns + column) * g.rows;
#pragma unroll
  for (int c = 0; c < FORWARD_COLUMNS; c++, line += g.rows)
#pragma unroll
    for (int j = 0; j < ELEMENTS<TAPS>; j++)
      if (column + c < g.columns && own_element<TAPS>(j) < g.rows) line[own_element<TAPS>(j)] += sums[c][j];
}

#define FORWARD_KERNEL(name, TAPS)                                                                     \
  KERNEL name(const float* __restrict__ slab, float* __restrict__ staged, const int* __restrict__ spans, \
              const View* __restrict__ poses, Geometry g, int y0, int y1, float slack) {                \
    project<TAPS>(slab, staged, spans, poses, g, y0, y1, slack);                                        \
  }

FORWARD_KERNEL(forward_0, ANY_TAPS)
FORWARD_KERNEL(forward_1, FAN_TAPS)
FORWARD_KERNEL(forward_2, 2)
FORWARD_KERNEL(forward_3, 3)
FORWARD_KERNEL(forward_4, 4)
