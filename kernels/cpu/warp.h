// Carries a frame to another flat detector with the same source, which is a homography, by Keys's cubic.
#pragma once

#include <algorithm>
#include <cstring>
#include <vector>

class Warp {
 public:
  // Beyond its frame the source repeats its nearest row or column, or else is zero.
  Warp(int source_rows, int source_columns, int rows, int columns, bool repeats_rows, bool repeats_columns)
      : source_rows_(source_rows), source_columns_(source_columns), rows_(rows), columns_(columns),
        stride_(source_columns + 2 * MARGIN), repeats_rows_(repeats_rows), repeats_columns_(repeats_columns),
        padded_(size_t(source_rows + 2 * MARGIN) * stride_), right_(columns), down_(columns), corner_(columns) {}

  // `matrix`, by rows, takes (column, row, 1) of the target to (w column, w row, w) of the source.
  void apply(const float* matrix, const float* source, float* target) {
    for (int row = -MARGIN; row < source_rows_ + MARGIN; row++) {
      const int nearest = std::clamp(row, 0, source_rows_ - 1);
      if (nearest != row && !repeats_rows_) continue;
      float* line = padded_line(row);
      std::copy_n(source + size_t(nearest) * source_columns_, source_columns_, line);
      if (!repeats_columns_) continue;
      std::fill_n(line - MARGIN, MARGIN, line[0]);
      std::fill_n(line + source_columns_, MARGIN, line[source_columns_ - 1]);
    }
    for (int row = 0; row < rows_; row++, target += columns_) {
      locate(matrix, row);
      for (int column = 0; column < columns_; column++) {
        const float* corner = padded_.data() + corner_[column];
        const Four down = weights(down_[column]);
        Four sum = down[0] * fetch(corner);
        for (int k = 1; k < 4; k++) sum += down[k] * fetch(corner + k * stride_);
        sum *= weights(right_[column]);
        target[column] = (sum[0] + sum[2]) + (sum[1] + sum[3]);
      }
    }
  }

  // The transpose, for a source that is zero beyond its frame.
  void apply_adjoint(const float* matrix, float* source, const float* target) {
    std::fill(padded_.begin(), padded_.end(), 0.0f);
    for (int row = 0; row < rows_; row++, target += columns_) {
      locate(matrix, row);
      // Neighbours are not taken in turn: a load that half overlaps the last store would stall.
      for (int phase = 0; phase < 5; phase++)
        for (int column = phase; column < columns_; column += 5) {
          float* corner = padded_.data() + corner_[column];
          const Four down = weights(down_[column]), share = target[column] * weights(right_[column]);
          for (int k = 0; k < 4; k++) {
            const Four sum = fetch(corner + k * stride_) + down[k] * share;
            std::memcpy(corner + k * stride_, &sum, sizeof sum);
          }
        }
    }
    for (int row = 0; row < source_rows_; row++)
      std::copy_n(padded_line(row), source_columns_, source + size_t(row) * source_columns_);
  }

 private:
  typedef float Four __attribute__((vector_size(16)));
  static constexpr int MARGIN = 4;  // all four taps fit in it

  static Four fetch(const float* from) {
    Four values;
    std::memcpy(&values, from, sizeof values);
    return values;
  }

  // Of four samples, for a place that lies `t` past the second.
  static Four weights(float t) {
    return ((Four{-0.5f, 1.5f, -1.5f, 0.5f} * t + Four{1, -2.5f, 2, -0.5f}) * t + Four{-0.5f, 0, 0.5f, 0}) * t +
           Four{0, 1, 0, 0};
  }

  float* padded_line(int row) { return padded_.data() + size_t(row + MARGIN) * stride_ + MARGIN; }

  // For each pixel of a row: its first tap, and how far it lies past the second.
  void locate(const float* m, int row) {
    const float x0 = m[1] * row + m[2], y0 = m[4] * row + m[5], w0 = m[7] * row + m[8];
    const float dx = m[0], dy = m[3], dw = m[6];
    const float last_x = source_columns_ + MARGIN, last_y = source_rows_ + MARGIN;
    const int columns = columns_, stride = stride_;
    float *__restrict right = right_.data(), *__restrict down = down_.data();
    int* __restrict corner = corner_.data();
    for (int column = 0; column < columns; column++) {
      const float scale = 1 / (w0 + dw * column);
      float x = (x0 + dx * column) * scale + (MARGIN - 1), y = (y0 + dy * column) * scale + (MARGIN - 1);
      x = x > 0 ? x : 0, x = x < last_x ? x : last_x;
      y = y > 0 ? y : 0, y = y < last_y ? y : last_y;
      right[column] = x - int(x), down[column] = y - int(y);
      corner[column] = int(y) * stride + int(x);
    }
  }

  int source_rows_, source_columns_, rows_, columns_, stride_;
  bool repeats_rows_, repeats_columns_;
  std::vector<float> padded_, right_, down_;
  std::vector<int> corner_;
};
