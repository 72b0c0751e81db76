// Between frames [view][row][column] and their staged layout. A thread moves eight columns of one row: a
// whole 32-byte sector on one side, and coalesced along rows on the other.
#include "device.cuh"

constexpr int STAGED_COLUMNS = 8;

template <bool to_staged>
DEVICE void transpose(const Geometry& g, float* frames, float* staged, const View* poses, bool oblique) {
  const int row = blockIdx.z * blockDim.x + threadIdx.x;
  const int first = (blockIdx.x * blockDim.y + threadIdx.y) * STAGED_COLUMNS;
  if (row >= g.rows) return;
  const Offset view = Offset(blockIdx.y) * g.rows * g.columns;
  float* line = frames + view + Offset(g.fan_beam ? row : g.rows - 1 - row) * g.columns;
  for (int column = first; column < first + STAGED_COLUMNS && column < g.columns; column++) {
    const float scale = oblique && !g.fan_beam ? obliquity(poses[blockIdx.y], column + 0.5f, row + 0.5f) : 1.0f;
    float* place = staged + view + Offset(column) * g.rows + row;
    // One thread for each (view, row, column), so each write is its own.
    if (to_staged) *place = scale * line[column];
    else line[column] = scale * *place;
  }
}

KERNEL stage(float* frames, float* staged, const View* poses, Geometry g, int oblique) {
  transpose<true>(g, frames, staged, poses, oblique);
}

KERNEL unstage(float* frames, float* staged, const View* poses, Geometry g, int oblique) {
  transpose<false>(g, frames, staged, poses, oblique);
}
