// The adjoint of forward.cu, and FDK's backprojection. A thread keeps a few slices of one voxel column in
// registers over all the views of a launch, and works out each view's footprint once for them all.
#include "device.cuh"

__device__ __forceinline__ float footprint_sample(const Geometry& g, const float* line, Ladder<float> l, int z) {
  const float bottom = l.start + z * l.step;
  const int end = floor_within(bottom + l.step + 1, 0, g.rows);
  float sum = 0;
  for (int row = floor_within(bottom, 0, g.rows); row < end; row++) sum += axial_overlap(l, z, row) * line[row];
  return sum;
}

__device__ __forceinline__ float linear_sample(const Geometry& g, const float* line, Ladder<float> l, int z) {
  const float exact = l.start + (z + 0.5f) * l.step - 0.5f, position = lesser(greater(exact, 0.0f), float(g.rows - 1));
  const int row = int(position), next = row + 1 < g.rows ? row + 1 : row;
  const float share = g.helical ? greater(1 - fabsf(exact - position), 0.0f) : 1.0f;
  return share * (line[row] + (position - row) * (line[next] - line[row]));
}

template <bool fdk>
__device__ __forceinline__ void backproject(float* slab, const float* staged, const int* spans, const View* poses,
                                            const Geometry& g, int y0, int views) {
  const int x = blockIdx.x * blockDim.y + threadIdx.y, y = y0 + blockIdx.y;
  if (x < spans[2 * y] || x >= spans[2 * y + 1] || own_element(0) >= g.nz) return;

  float sums[PER_THREAD] = {};
  for (int view = 0; view < views; view++) {
    const View v = poses[view];
    const Landing<float> at = land(v, g.first_x + x * g.dx, g.first_y + y * g.dy);
    const Trapezoid<float> shape = fdk ? fdk_box(g, at) : trapezoid(g, v, at);
    const Ladder<float> l = ladder(g, v, at);
    const int end = floor_within(shape.start + shape.wide + shape.narrow + 1, 0, g.columns);
    for (int column = floor_within(shape.start, 0, g.columns); column < end; column++) {
      const float weight = column_weight(shape, column);
      const float* line = staged + (Offset(view) * g.columns + column) * g.rows;
#pragma unroll
      for (int j = 0; j < PER_THREAD; j++) {
        const int z = own_element(j);
        if (z >= g.nz) continue;
        sums[j] += weight * (g.fan_beam ? line[z] : fdk ? linear_sample(g, line, l, z) : footprint_sample(g, line, l, z));
      }
    }
  }

  // This thread alone has (y, x, z); other views add to it in later launches.
  float* voxels = slab + (Offset(y - y0) * g.nx + x) * g.nz;
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++)
    if (own_element(j) < g.nz) voxels[own_element(j)] += sums[j];
}

extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    adjoint(float* __restrict__ slab, const float* __restrict__ staged, const int* __restrict__ spans,
            const View* __restrict__ poses, Geometry g, int y0, int views) {
  backproject<false>(slab, staged, spans, poses, g, y0, views);
}

extern "C" __global__ void __launch_bounds__(BLOCK_THREADS, RESIDENT_BLOCKS)
    fdk(float* __restrict__ slab, const float* __restrict__ staged, const int* __restrict__ spans,
        const View* __restrict__ poses, Geometry g, int y0, int views) {
  backproject<true>(slab, staged, spans, poses, g, y0, views);
}
