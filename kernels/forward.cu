// Forward projection as a gather, so that it needs no atomics: the threads of one detector column walk the
// voxel columns in its wedge together, each summing its own rows.
#include "device.cuh"

// a x + b y + c >= 0 for the voxel indices whose footprints may lie on the inner side of a column's edge.
struct HalfPlane {
  float a, b, c;
};

__device__ __forceinline__ HalfPlane inside_of(const Geometry& g, const View& v, int edge, float side, float slack) {
  const float slope = (float(edge) - v.normal_column) / v.focal_columns;
  const float a = side * (v.cosine + slope * v.sine), b = side * (v.sine - slope * v.cosine);
  const float reach = slack * 0.5f * (fabsf(a) * g.dx + fabsf(b) * g.dy);
  const float at_origin = side * (v.source_across + slope * v.origin_depth);
  return {a * g.dx, b * g.dy, a * g.first_x + b * g.first_y - at_origin + reach};
}

// Narrows [low, high) to the indices i with rate i + offset >= 0.
__device__ __forceinline__ void clip(float rate, float offset, int& low, int& high) {
  if (rate > 0) low = floor_within(-offset / rate + 1, low, high);
  else if (rate < 0) high = floor_within(-offset / rate + 1, low, high);
  else if (offset < 0) high = low;
}

// Adds the slab of rows y0 <= y < y1 to the staged frames. `slack` widens the wedge for voxels near the source.
extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    forward(const float* __restrict__ slab, float* __restrict__ staged, const int* __restrict__ spans,
            const View* __restrict__ poses, Geometry g, int y0, int y1, float slack) {
  const int column = blockIdx.x * blockDim.y + threadIdx.y, view = blockIdx.y;
  if (column >= g.columns || own_element(0) >= g.rows) return;
  const View v = poses[view];
  const HalfPlane left = inside_of(g, v, column, 1, slack);
  const HalfPlane right = inside_of(g, v, column + 1, -1, slack);
  const bool along_y = fabsf(left.a) >= fabsf(left.b);  // step the way that the wedge runs

  float sums[PER_THREAD] = {};
  for (int major = along_y ? y0 : 0; major < (along_y ? y1 : g.nx); major++) {
    int low = along_y ? 0 : y0, high = along_y ? g.nx : y1;
    clip(along_y ? left.a : left.b, (along_y ? left.b : left.a) * major + left.c, low, high);
    clip(along_y ? right.a : right.b, (along_y ? right.b : right.a) * major + right.c, low, high);
    for (int minor = low; minor < high; minor++) {
      const int x = along_y ? minor : major, y = along_y ? major : minor;
      if (x < spans[2 * y] || x >= spans[2 * y + 1]) continue;
      const Landing<float> at = land(v, g.first_x + x * g.dx, g.first_y + y * g.dy);
      const float weight = column_weight(trapezoid(g, v, at), column);
      const Ladder<float> l = ladder(g, v, at);
      const float slices_per_row = 1 / l.step;
      const float* voxels = slab + (Offset(y - y0) * g.nx + x) * g.nz;
#pragma unroll
      for (int j = 0; j < PER_THREAD; j++) {
        const int row = own_element(j);
        if (row >= g.rows) continue;
        float sum = g.fan_beam ? voxels[row] : 0;
        const float bottom = (row - l.start) * slices_per_row;
        const int end = g.fan_beam ? 0 : floor_within(bottom + slices_per_row + 1, 0, g.nz);
        for (int z = floor_within(bottom, 0, g.nz); z < end; z++) sum += axial_overlap(l, z, row) * voxels[z];
        sums[j] += weight * sum;
      }
    }
  }

  // This thread alone has (view, column, row); other slabs add to it in later launches.
  float* line = staged + (Offset(view) * g.columns + column) * g.rows;
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++)
    if (own_element(j) < g.rows) line[own_element(j)] += sums[j];
}
