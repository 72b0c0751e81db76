// The orthonormal DCT-II and its inverse, of many lines at once: one in each lane of a complex vector's two parts.
//
// By Makhoul (1980), it is an FFT of the same length, of the even samples followed by the odd ones reversed.
// The FFT is Stockham's. SciPy's wheels use only 128-bit vectors, and take over twice as long.
#pragma once

#include "simd.h"
#include "tiles.h"

namespace {

struct Complex {
  Vec re, im;

  METHOD Complex operator+(Complex b) const { return {re + b.re, im + b.im}; }
  METHOD Complex operator-(Complex b) const { return {re - b.re, im - b.im}; }
  METHOD Complex operator*(float b) const { return {re * b, im * b}; }
  METHOD Complex operator*(Phasor b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  METHOD Complex times_i() const { return {-im, re}; }
};

// The DFT of P values, in place. roots[k * apart] is exp(-2 pi i k / P).
template <int P>
INLINE void butterfly(Complex* a, const Phasor* roots, int apart) {
  if constexpr (P == 2) {
    const Complex sum = a[0] + a[1];
    a[1] = a[0] - a[1], a[0] = sum;
  } else if constexpr (P == 4) {
    const Complex even = a[0] + a[2], odd = a[1] + a[3], less = a[0] - a[2], turned = (a[1] - a[3]).times_i();
    a[0] = even + odd, a[1] = less - turned, a[2] = even - odd, a[3] = less + turned;
  } else {  // Opposite terms share a cosine, and have opposite sines.
    constexpr int HALF = P / 2;
    const Complex first = a[0];
    Complex sums[HALF], differences[HALF];
    for (int r = 0; r < HALF; r++) {
      sums[r] = a[r + 1] + a[P - 1 - r], differences[r] = a[r + 1] - a[P - 1 - r];
      a[0] = a[0] + sums[r];
    }
    for (int t = 1; t <= HALF; t++) {
      Complex cosines = first + sums[0] * roots[t * apart].re, sines = differences[0] * roots[t * apart].im;
      for (int r = 1; r < HALF; r++) {
        const Phasor root = roots[(r + 1) * t % P * apart];
        cosines = cosines + sums[r] * root.re, sines = sines + differences[r] * root.im;
      }
      a[t] = cosines + sines.times_i(), a[P - t] = cosines - sines.times_i();
    }
  }
}

// One stage, after stages whose radices multiply to `done`.
template <int P>
void fft_stage(const Complex* __restrict from, Complex* __restrict to, int length, int done, const Phasor* roots) {
  const int apart = length / P;
  for (int j = 0; j < apart; j += done)
    for (int q = 0; q < done; q++) {
      Complex a[P];
      for (int r = 0; r < P; r++) a[r] = from[j + q + r * apart];
      butterfly<P>(a, roots, apart);
      to[P * j + q] = a[0];
      for (int t = 1; t < P; t++) to[P * j + q + t * done] = a[t] * roots[j * t];
    }
}

// Leaves the FFT of `values` in either buffer, and swaps the two so that `values` has it.
INLINE void fft(Complex*& values, Complex*& spare, int length, const Phasor* roots) {
  int done = 1;
  auto stages = [&](int radix, auto stage) {
    for (; length / done % radix == 0; done *= radix) {
      stage(values, spare, length, done, roots);
      Complex* const filled = spare;
      spare = values, values = filled;
    }
  };
  stages(4, fft_stage<4>), stages(2, fft_stage<2>), stages(3, fft_stage<3>);
  stages(5, fft_stage<5>), stages(7, fft_stage<7>), stages(11, fft_stage<11>);
}

// to[i][j] = from[j][i]
INLINE void transpose_four(float* const from[4], float* const to[4]) {
  Quad rows[4];
  for (int i = 0; i < 4; i++) rows[i] = *reinterpret_cast<const LooseQuad*>(from[i]);
  transpose_quads(rows);
  for (int i = 0; i < 4; i++) *reinterpret_cast<LooseQuad*>(to[i]) = rows[i];
}

// Copies the job's lines into the lanes of `values`, or back. There they may be in Makhoul's order.
template <bool BACK>
INLINE void copy_lines(const CosineJob& job, Complex* values, bool shuffled) {
  auto own = [&](int k) { return reinterpret_cast<float*>(values + (!shuffled ? k : k % 2 ? job.length - 1 - k / 2 : k / 2)); };
  int k = 0;
  if (job.line_stride == 1 && job.lines == 2 * LANES) {
    for (; k < job.length; k++)
      for (int part = 0; part < job.lines; part += LANES) {
        float* samples = job.data + k * job.sample_stride + part;
        BACK ? store(samples, load(own(k) + part)) : store(own(k) + part, load(samples));
      }
  } else if (job.sample_stride == 1 && job.lines % 4 == 0) {
    for (; k + 4 <= job.length; k += 4)
      for (int line = 0; line < job.lines; line += 4) {
        float *samples[4], *lanes[4];
        for (int i = 0; i < 4; i++) samples[i] = job.data + k + (line + i) * job.line_stride, lanes[i] = own(k + i) + line;
        BACK ? transpose_four(lanes, samples) : transpose_four(samples, lanes);
      }
  }
  for (; k < job.length; k++)
    for (int line = 0; line < job.lines; line++) {
      float& sample = job.data[k * job.sample_stride + line * job.line_stride];
      BACK ? sample = own(k)[line] : own(k)[line] = sample;
    }
}

void cosine_transform(const CosineJob& shared) {
  const CosineJob job = shared;
  const int length = job.length;
  Complex *values = reinterpret_cast<Complex*>(job.work), *spare = values + length;
  for (int k = 0; job.lines < 2 * LANES && k < length; k++) values[k] = Complex{};
  copy_lines<false>(job, values, !job.inverse);
  if (!job.inverse) fft(values, spare, length, job.roots);
  // The batch that comes next is fetched meanwhile. It follows this one, or lies beside it.
  const bool follows = job.sample_stride == 1;
  const float* next = job.data + job.lines * job.line_stride + 2 * LANES - 1;
  for (int k = 0; k < length; k++, next += follows ? job.lines : job.sample_stride) {
    for (int part = 0; part < 2 * LANES; part += 16) __builtin_prefetch(next - part, 1, 2);
    const int opposite = k ? length - k : 0;
    const Phasor other = job.shifts[job.inverse ? opposite : k];
    spare[k] = values[k] * job.shifts[k] + values[opposite] * Phasor{other.re, -other.im};
  }
  if (job.inverse) fft(spare, values, length, job.roots);
  copy_lines<true>(job, spare, job.inverse);
}

}  // namespace
