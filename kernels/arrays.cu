// Complex products, matrix products and sums, for runtime/cuda/launches.py.
#include "strided.cuh"

// out = a b, where a is complex, and b complex or real.
KERNEL multiply_complex(Operand out, Operand a, Operand b, Extent extent) {
  const Elements own(extent);
  Complex first[PER_THREAD] = {}, second[PER_THREAD] = {};
  own.read<Complex>(a, first);
  if (b.type == COMPLEX) own.read<Complex>(b, second);
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++) {
    if (b.type != COMPLEX && j < own.count) second[j].real = b.type == FLOAT ? own.of<float>(b, j) : float(b.value);
    first[j] = product(first[j], second[j]);
  }
  own.write<Complex>(out, first);
}

// out = the sum of a b over a fourth axis of `length`, along which they step by so many bytes: a matrix product.
KERNEL contract(Operand out, Operand a, Operand b, Extent extent, Offset a_step, Offset b_step, int length) {
  const Elements own(extent);
  float sums[PER_THREAD] = {};
#pragma unroll 1
  for (int k = 0; k < length; k++) {
    float first[PER_THREAD] = {}, second[PER_THREAD] = {};
    own.read<float>(a, first), own.read<float>(b, second);
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++) sums[j] += first[j] * second[j];
    a.data += a_step, b.data += b_step;
  }
  own.write<float>(out, sums);
}

// Each of the `parts` threads of a row adds up every parts-th of its `length` terms. The order is fixed, so the
// result is the same in every run.
template <class Term>
DEVICE void sum_in_parts(double* sums, Offset length, int parts, Term term) {
  const int part = blockIdx.y * blockDim.x + threadIdx.x;
  if (part >= parts) return;
  double sum = 0;
#pragma unroll 4
  for (Offset k = part; k < length; k += parts) sum += term(blockIdx.x * length + k);
  sums[Offset(blockIdx.x) * parts + part] = sum;
}

KERNEL sum_products(double* sums, const float* a, const float* b, Offset length, int parts) {
  sum_in_parts(sums, length, parts, [&](Offset k) { return a[k] * b[k]; });
}

KERNEL sum_doubles(double* sums, const double* values, Offset length, int parts) {
  sum_in_parts(sums, length, parts, [&](Offset k) { return values[k]; });
}
