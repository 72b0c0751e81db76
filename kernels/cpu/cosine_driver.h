// Cuts the cosine transform along one axis of an array into batches of lines, for the threads.
#pragma once

#include "staging.h"
#include "thread_pool.h"

// Whether the kernels' FFT has all the factors of this length.
inline bool is_quick_length(int64_t length) {
  for (int factor : {2, 3, 5, 7, 11})
    while (length > 0 && length % factor == 0) length /= factor;
  return length == 1;
}

// In place, along the middle axis of [outer][length][inner].
inline void transform_cosines(const TileKernels& kernels, float* data, int64_t outer, int length, int64_t inner,
                              bool inverse, ThreadPool& pool) {
  std::vector<Phasor> roots, shifts;
  for (int k = 0; k < length; k++) {
    const double angle = -2 * M_PI * k / length, scale = std::sqrt((k ? 0.5 : 0.25) / length);
    roots.push_back({float(std::cos(angle)), float(std::sin(angle))});
    shifts.push_back({float(scale * std::cos(angle / 4)), float(scale * std::sin(angle / 4))});
  }
  // Along the last axis, a batch takes whole lines that follow each other. Else they lie side by side.
  const int64_t width = 2 * kernels.lanes, lines = inner > 1 ? inner : outer, line_stride = inner > 1 ? 1 : length;
  const int64_t across = (lines + width - 1) / width, batches = across * (inner > 1 ? outer : 1);
  constexpr int64_t FLOATS_AN_ITEM = 1 << 18;
  const int items = int(std::clamp<int64_t>(outer * length * inner / FLOATS_AN_ITEM, 1, std::max<int64_t>(batches, 1)));
  auto work = [&](int item, int) {
    Buffer space(2 * length * width);
    for (int64_t batch = batches * item / items; batch < batches * (item + 1) / items; batch++) {
      const int64_t first = batch % across * width;
      kernels.cosine({data + batch / across * length * inner + first * line_stride, length,
                      int(std::min(width, lines - first)), inner, line_stride, inverse, roots.data(), shifts.data(),
                      space.data()});
    }
  };
  if (items == 1) work(0, 0);
  else pool.run(items, work);
}
