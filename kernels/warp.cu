// Carries frames to another flat detector with the same source, by Keys's cubic, as cpu/warp.h does. Each matrix,
// by rows, takes (column, row, 1) of the target to (w column, w row, w) of the source.
#include "device.cuh"

struct Place {
  float column, row;
};

DEVICE Place mapped(const float* m, float column, float row) {
  const float scale = 1 / (m[7] * row + m[8] + m[6] * column);
  return {(m[1] * row + m[2] + m[0] * column) * scale, (m[4] * row + m[5] + m[3] * column) * scale};
}

DEVICE float keys_cubic(float distance) {
  const float d = fabsf(distance);
  return d < 1 ? (1.5f * d - 2.5f) * d * d + 1 : d < 2 ? ((-0.5f * d + 2.5f) * d - 4) * d + 2 : 0;
}

// Beyond its columns the source is zero, and beyond its rows too unless it repeats them.
KERNEL warp(const float* source, float* target, const float* matrices, int source_rows, int source_columns, int rows,
            int columns, int repeats_rows) {
  const int column = blockIdx.z * blockDim.x + threadIdx.x, row = blockIdx.x * blockDim.y + threadIdx.y;
  if (column >= columns || row >= rows) return;
  Place at = mapped(matrices + 9 * blockIdx.y, column, row);
  at.row = fminf(fmaxf(at.row, -3.0f), source_rows + 2.0f);
  const int left = floor_within(at.column, -3, source_columns + 2) - 1, top = int(floorf(at.row)) - 1;
  const float* frame = source + Offset(blockIdx.y) * source_rows * source_columns;
  float sum = 0;
#pragma unroll 1
  for (int r = top; r < top + 4; r++) {
    const int nearest = min(max(r, 0), source_rows - 1);
    if (nearest != r && !repeats_rows) continue;
#pragma unroll 1
    for (int c = max(left, 0); c < min(left + 4, source_columns); c++)
      sum += keys_cubic(at.row - r) * keys_cubic(at.column - c) * frame[Offset(nearest) * source_columns + c];
  }
  target[(Offset(blockIdx.y) * rows + row) * columns + column] = sum;
}

// The transpose, with no repeats. It gathers, so that it needs no atomics: the inverse homography gives the box of
// target pixels that reach a source pixel.
KERNEL warp_adjoint(float* source, const float* target, const float* matrices, int source_rows, int source_columns,
                    int rows, int columns) {
  const int column = blockIdx.z * blockDim.x + threadIdx.x, row = blockIdx.x * blockDim.y + threadIdx.y;
  if (column >= source_columns || row >= source_rows) return;
  const float* m = matrices + 9 * blockIdx.y;
  const float inverse[9] = {m[4] * m[8] - m[5] * m[7], m[2] * m[7] - m[1] * m[8], m[1] * m[5] - m[2] * m[4],
                            m[5] * m[6] - m[3] * m[8], m[0] * m[8] - m[2] * m[6], m[2] * m[3] - m[0] * m[5],
                            m[3] * m[7] - m[4] * m[6], m[1] * m[6] - m[0] * m[7], m[0] * m[4] - m[1] * m[3]};
  Place low{float(columns), float(rows)}, high{-1, -1};
#pragma unroll 1
  for (int corner = 0; corner < 4; corner++) {
    const Place at = mapped(inverse, column + (corner & 1 ? 2 : -2), row + (corner & 2 ? 2 : -2));
    low = {fminf(low.column, at.column), fminf(low.row, at.row)};
    high = {fmaxf(high.column, at.column), fmaxf(high.row, at.row)};
  }
  const int left = floor_within(low.column + 1, 0, columns), right = floor_within(high.column + 1, 0, columns);
  const float* frame = target + Offset(blockIdx.y) * rows * columns;
  float sum = 0;
#pragma unroll 1
  for (int r = floor_within(low.row + 1, 0, rows); r < floor_within(high.row + 1, 0, rows); r++)
#pragma unroll 1
    for (int c = left; c < right; c++) {
      const Place at = mapped(m, c, r);
      sum += keys_cubic(at.row - row) * keys_cubic(at.column - column) * frame[Offset(r) * columns + c];
    }
  source[(Offset(blockIdx.y) * source_rows + row) * source_columns + column] = sum;
}
