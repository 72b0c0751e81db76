// Axial resampling: out[i] = the integral of a piecewise constant line over [start + i step, + width).
//
// Positions are fixed-point, so that a scalar (which finds the window) and a vector (which permutes it)
// always agree. Results are in units of 1 / ONE; callers fold that into their weights.
#pragma once

#include "simd.h"
#include "tiles.h"

namespace {

constexpr int FRACTION_BITS = 27;  // which leaves five for a place in the widest window
constexpr uint32_t FRACTION_MASK = (1u << FRACTION_BITS) - 1;
constexpr float ONE = float(1u << FRACTION_BITS);

// How many lanes of a vector are good: with steps above 1, the last ones may fall outside the window.
INLINE int outputs_per_vector(float longest_step) {
  if (longest_step <= 1) return LANES;
#ifdef HAS_WIDE_PICK
  // The last output's taps must all lie within two vectors. Two inputs are spare, for rounding.
  return int(greater(lesser((2 * LANES - 3) / longest_step, float(LANES)), 1.0f));
#else
  return int((LANES - 1) / longest_step * 0.9999f) + 1;
#endif
}

// Gives one vector of outputs after another, each `outputs` further on. TAPS is the most inputs that one
// output overlaps, or 0 to take `taps` at run time. SPARSE is for steps above 1.
template <int TAPS, bool SPARSE>
struct Resampler {
  const float* in;
  int64_t position, advance;
  Bits ramp, offset;
  Vec span;
  int last_tap;

  METHOD Resampler(const float* line, double start, double step, float width, int outputs, int taps)
      : in(line), position(int64_t(start * ONE)), span(splat(width * ONE)), last_tap(taps - 1) {
    const int64_t fixed_step = int64_t(step * ONE + 0.5);
    advance = fixed_step * outputs;
    ramp = Bits(truncate_lanes(lane_numbers())) * uint32_t(fixed_step);
    offset = Bits{} + (uint32_t(position) & FRACTION_MASK);
  }

  // The present outputs of the line that lies `apart` from this one; with ADD, added to `sum`. Calls between
  // two of `move_on` share their weights, which the compiler works out once.
  template <bool ADD = false>
  METHOD Vec outputs(int64_t apart, Vec sum = Vec{}) const {
    const float* window = in + (position >> FRACTION_BITS) + apart;
    const Bits at = offset + ramp, index = selector(at >> FRACTION_BITS);
    auto input = [&](int tap) {
#ifdef HAS_WIDE_PICK
      if (SPARSE && TAPS) return pick_wide(load(window), load(window + LANES), index + tap);
      if (SPARSE) return pick_wide(load(window + tap), load(window + tap + LANES), index);
#endif
      return pick(window + tap, index);
    };
    Vec weight = lesser(to_floats(Ints(~at & FRACTION_MASK)), span), left = span - weight;
    sum = ADD ? sum + weight * input(0) : weight * input(0);
    const int last = TAPS ? TAPS - 1 : last_tap;
    for (int tap = 1; tap < last; tap++) {
      weight = lesser(left, splat(ONE));
      sum += weight * input(tap);
      left -= weight;
    }
    return sum + left * input(last);
  }

  METHOD void move_on() {
    position += advance;
    offset = (offset + uint32_t(advance)) & FRACTION_MASK;
  }
};

// How many taps a `Band` needs for steps within this range, and outputs up to this wide.
INLINE float band_taps(float first_step, float last_step, float widest) {
  return 1.001f + widest + (LANES - 1) * greater(fabsf(first_step - 1), fabsf(last_step - 1));
}

// A `Resampler` for steps near 1, as most are. Output i of a vector then draws on inputs i to i + TAPS - 1 of one
// window, so no lane needs a shuffle of its own.
template <int TAPS>
struct Band {
  const float* in;
  int64_t position, advance;  // of the lane that lags furthest behind its own input
  Bits ramp, offset;
  Vec span;

  METHOD Band(const float* line, double start, double step, float width) : in(line), span(splat(width * ONE)) {
    const int64_t drift = int64_t(step * ONE + 0.5) - int64_t(ONE), lag = drift < 0 ? (LANES - 1) * drift : 0;
    position = int64_t(start * ONE) + lag, advance = (drift + int64_t(ONE)) * LANES;
    ramp = Bits(truncate_lanes(lane_numbers())) * uint32_t(drift) - uint32_t(lag);
    offset = Bits{} + (uint32_t(position) & FRACTION_MASK);
  }

  template <bool ADD = false>
  METHOD Vec outputs(int64_t apart, Vec sum = Vec{}) const {
    const float* window = in + (position >> FRACTION_BITS) + apart;
    const Vec at = to_floats(Ints(offset + ramp));
    auto before = [&](int tap) { return lesser(greater(tap * ONE - at, Vec{}), span); };  // the width up to a tap
    sum = ADD ? sum + before(1) * load(window) : before(1) * load(window);
    sum += (before(2) - before(1)) * load_shifted<1>(window);
    if (TAPS == 4) sum += (before(3) - before(2)) * load_shifted<2>(window);
    return sum + (span - before(TAPS - 1)) * load_shifted<TAPS - 1>(window);
  }

  METHOD void move_on() {
    position += advance;
    offset = (offset + uint32_t(advance)) & FRACTION_MASK;
  }
};

}  // namespace
