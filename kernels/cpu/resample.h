// Axial resampling: out[i] = the integral of a piecewise constant line over [start + i step, + width).
//
// Positions are fixed-point, so that a scalar (which finds the window) and a vector (which permutes it)
// always agree. Results are in units of 2^-28; callers fold that into their weights.
#pragma once

#include "simd.h"

namespace {

constexpr int FRACTION_BITS = 28;
constexpr uint32_t FRACTION_MASK = (1u << FRACTION_BITS) - 1;
constexpr float ONE = float(1u << FRACTION_BITS);

// A window holds eight inputs, so with steps above 1 only some lanes of a vector are good.
INLINE int outputs_per_vector(float longest_step) {
  return longest_step <= 1 ? LANES : int((LANES - 1) / longest_step * 0.9999f) + 1;
}

// TAPS is the most inputs that one output overlaps, or 0 to take `taps` at run time.
// Without ADD, up to seven values past `count` are overwritten. ADD needs `outputs` to be 8.
template <int TAPS, bool ADD>
INLINE void resample(float* out, int count, const float* in, double start, double step, float width,
                     int outputs, int taps) {
  const int64_t fixed_step = int64_t(step * ONE + 0.5), advance = fixed_step * outputs;
  int64_t position = int64_t(start * ONE);
  const Bits ramp = Bits{0, 1, 2, 3, 4, 5, 6, 7} * uint32_t(fixed_step);
  const Vec span = splat(width * ONE);
  Bits offset = Bits{} + (uint32_t(position) & FRACTION_MASK);
  for (const float* const end = out + count; out < end; out += outputs) {
    const float* window = in + (position >> FRACTION_BITS);
    const Bits at = offset + ramp, index = at >> FRACTION_BITS;
    Vec weight = lesser(to_floats(Ints(~at & FRACTION_MASK)), span);
    Vec left = span - weight, sum = weight * pick(window, index);
    if (ADD) sum += load(out);
    const int last = (TAPS ? TAPS : taps) - 1;
    for (int tap = 1; tap < last; tap++) {
      weight = lesser(left, splat(ONE));
      sum += weight * pick(window + tap, index);
      left -= weight;
    }
    store(out, sum + left * pick(window + last, index));
    position += advance;
    offset = (offset + uint32_t(advance)) & FRACTION_MASK;
  }
}

}  // namespace
