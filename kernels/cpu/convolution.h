// The 3D convolutions of recon/learned/network.py, and the gradient of their weights. Both are matrix products whose
// sums stay in registers. Channels lie innermost, so the taps along a line are one run of memory, and nothing is copied.
// A voxel's terms are added in the same order wherever it lies, so tiles meet with no seam.
#pragma once

#include <type_traits>

#include "simd.h"
#include "tiles.h"

namespace {

constexpr int GROUP_VECTORS = CHANNEL_GROUP / LANES;
constexpr int ROWS_AT_ONCE = 12 / GROUP_VECTORS;  // twelve sums leave four registers for the operands

// A few rows of a product, each as wide as a group of output channels.
template <int ROWS>
struct Sums {
  Vec rows[ROWS][GROUP_VECTORS] = {};

  // Adds the outer product of a column, whose values lie `apart`, and a row.
  METHOD void add(const float* column, int64_t apart, const float* row) {
    Vec factors[GROUP_VECTORS];
    for (int v = 0; v < GROUP_VECTORS; v++) factors[v] = load(row + v * LANES);
#pragma GCC unroll 12
    for (int r = 0; r < ROWS; r++)
      for (int v = 0; v < GROUP_VECTORS; v++) rows[r][v] += splat(column[r * apart]) * factors[v];
  }

  METHOD void add_to(float* target, int64_t apart) const {
#pragma GCC unroll 12
    for (int r = 0; r < ROWS; r++)
      for (int v = 0; v < GROUP_VECTORS; v++) {
        float* to = target + r * apart + v * LANES;
        store(to, load(to) + rows[r][v]);
      }
  }
};

// Calls work(sums, first) with empty sums that cover `count` rows, in runs that shorten towards the end.
template <int ROWS = ROWS_AT_ONCE, class Work>
INLINE void in_rows(int64_t count, Work work, int64_t first = 0) {
  for (; first + ROWS <= count; first += ROWS) work(Sums<ROWS>{}, first);
  if constexpr (ROWS > 1) in_rows<(ROWS + 1) / 2>(count, work, first);
}

template <class Inputs>
INLINE void convolve_line(const ConvolutionJob& job, Inputs inputs, int64_t i, int64_t j) {
  const int64_t run = job.taps[2] * inputs, outputs = job.outputs;
  for (int64_t group = 0; group < outputs; group += CHANNEL_GROUP)
    in_rows(job.shape[2], [&](auto sums, int64_t first) {
      const float* weights = job.weights + group;
      for (int a = 0; a < job.taps[0]; a++)
        for (int b = 0; b < job.taps[1]; b++) {
          const float* source = job.source.line(i + a, j + b) + first * inputs;
          for (int64_t k = 0; k < run; k++, weights += outputs) sums.add(source + k, inputs, weights);
        }
      sums.add_to(job.target.line(i, j) + first * outputs + group, outputs);
    });
}

// A layer's biases and rectifier go with each line, while it is in the cache. Apart, they take as long as the convolution.
template <class Inputs>
INLINE void convolve_lines(const ConvolutionJob& job, Inputs inputs) {
  const int64_t count = job.shape[2] * job.outputs;
  for (int64_t i = 0; i < job.shape[0]; i++)
    for (int64_t j = 0; j < job.shape[1]; j++) {
      float* line = job.target.line(i, j);
      if (job.biases)
        for (float* voxel = line; voxel < line + count; voxel += job.outputs)
          for (int64_t c = 0; c < job.outputs; c += LANES) store(voxel + c, load(voxel + c) + load(job.biases + c));
      convolve_line(job, inputs, i, j);
      if (job.biases)
        for (int64_t k = 0; k < count; k += LANES) store(job.rectified.line(i, j) + k, greater(load(line + k), Vec{}));
    }
}

// Adds the source, convolved with the weights, to the target.
void add_convolution(const ConvolutionJob& shared) {
  const ConvolutionJob job = shared;
  // With the usual width as a constant, the rows share one address register.
  if (job.inputs == CHANNEL_GROUP) convolve_lines(job, std::integral_constant<int64_t, CHANNEL_GROUP>{});
  else convolve_lines(job, job.inputs);
}

// Adds to the weights the source, correlated with the target. One plane at a time stays in the cache.
void add_correlation(const ConvolutionJob& shared) {
  const ConvolutionJob job = shared;
  const int64_t run = job.taps[2] * job.inputs, outputs = job.outputs;
  for (int64_t i = 0; i < job.shape[0]; i++)
    for (int tap = 0; tap < job.taps[0] * job.taps[1]; tap++)
      for (int64_t group = 0; group < outputs; group += CHANNEL_GROUP)
        in_rows(run, [&](auto sums, int64_t first) {
          for (int64_t j = 0; j < job.shape[1]; j++) {
            const float* source = job.source.line(i + tap / job.taps[1], j + tap % job.taps[1]) + first;
            const float* target = job.target.line(i, j) + group;
            for (int64_t k = 0; k < job.shape[2]; k++, source += job.inputs, target += outputs) sums.add(source, 1, target);
          }
          sums.add_to(job.weights + (tap * run + first) * outputs + group, outputs);
        });
}

}  // namespace
