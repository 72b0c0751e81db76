// NumPy's arithmetic on strided arrays of three axes, for runtime/cuda/launches.py. These kernels wait on memory,
// so the operation and the operands' types are chosen as they run, and one small set serves every method.
#include "device.cuh"

enum Type { SCALAR, BYTE, FLOAT, DOUBLE, COMPLEX };

// In the order of `Operation` in launches.py.
enum Operation {
  COPY, ADD, SUBTRACT, MULTIPLY, DIVIDE, MULTIPLY_ADD, MAXIMUM, MINIMUM, CLIP, WHERE,
  GREATER, GREATER_EQUAL, ABSOLUTE, FLOOR, SQRT, EXP, LOG,
};

struct Operand {
  char* data;
  Offset stride[3];  // in bytes, slowest first
  double value;      // of a scalar
  Offset type;
};

struct Extent {
  Offset count[3];
};

struct alignas(8) Complex {
  float real, imaginary;
};

// A thread's elements: one place on the two slow axes, and a few on the fastest, a block's width apart.
struct Elements {
  Offset slowest, middle, first;
  int count;

  DEVICE Elements(const Extent& extent) {
    slowest = blockIdx.z, middle = blockIdx.y * blockDim.y + threadIdx.y;
    first = Offset(blockIdx.x) * PER_THREAD * blockDim.x + threadIdx.x;
    count = 0;
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++) count += middle < extent.count[1] && first + j * blockDim.x < extent.count[2];
  }

  template <class Stored>
  DEVICE Stored& of(const Operand& array, int j) const {
    const Offset start = slowest * array.stride[0] + middle * array.stride[1] + first * array.stride[2];
    return *reinterpret_cast<Stored*>(array.data + start + j * (blockDim.x * array.stride[2]));
  }

  template <class Stored, class Value>
  DEVICE void read(const Operand& array, Value* values) const {
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++)
      if (j < count) values[j] = Value(of<Stored>(array, j));
  }

  template <class Stored, class Value>
  DEVICE void write(const Operand& array, const Value* values) const {
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++)
      if (j < count) of<Stored>(array, j) = Stored(values[j]);
  }

  template <class Real>
  DEVICE void load(const Operand& array, Real* values) const {
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++) values[j] = Real(array.value);
    if (array.type == FLOAT) read<float>(array, values);
    else if (array.type == BYTE) read<unsigned char>(array, values);
    else if (array.type == DOUBLE) read<double>(array, values);
  }

  template <class Real>
  DEVICE void store(const Operand& array, const Real* values) const {
    if (array.type == FLOAT) write<float>(array, values);
    else if (array.type == BYTE) write<unsigned char>(array, values);
    else write<double>(array, values);
  }
};

// As in NumPy, and unlike fmax, a NaN wins: that is how an overflow comes to light.
template <class Real>
DEVICE Real maximum(Real a, Real b) { return a > b || a != a ? a : b; }
template <class Real>
DEVICE Real minimum(Real a, Real b) { return a < b || a != a ? a : b; }

template <class Real>
DEVICE Real operate(int operation, Real a, Real b, Real c) {
  switch (operation) {
    case ADD: return a + b;
    case SUBTRACT: return a - b;
    case MULTIPLY: return a * b;
    case DIVIDE: return a / b;
    case MULTIPLY_ADD: return a * b + c;
    case MAXIMUM: return maximum(a, b);
    case MINIMUM: return minimum(a, b);
    case CLIP: return minimum(maximum(a, b), c);
    case WHERE: return a != 0 ? b : c;
    case GREATER: return a > b;
    case GREATER_EQUAL: return a >= b;
    case ABSOLUTE: return a < 0 ? -a : a;
  }
  if constexpr (sizeof(Real) == sizeof(float)) switch (operation) {
    case FLOOR: return floorf(a);
    case SQRT: return sqrtf(a);
    case EXP: return expf(a);
    case LOG: return logf(a);
  }
  return a;
}

KERNEL map_floats(Operand out, Operand a, Operand b, Operand c, Extent extent, int operation) {
  const Elements own(extent);
  float first[PER_THREAD], second[PER_THREAD], third[PER_THREAD];
  own.load(a, first), own.load(b, second), own.load(c, third);
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++) first[j] = operate(operation, first[j], second[j], third[j]);
  own.store(out, first);
}

// For sums, of which there are few, so it is kept short rather than quick.
KERNEL map_doubles(Operand out, Operand a, Operand b, Operand c, Extent extent, int operation) {
  const Elements own(extent);
  auto value = [&](const Operand& array, int j) -> double {
    if (array.type == SCALAR) return array.value;
    if (array.type == BYTE) return own.of<unsigned char>(array, j);
    return array.type == FLOAT ? own.of<float>(array, j) : own.of<double>(array, j);
  };
#pragma unroll 1
  for (int j = 0; j < own.count; j++) {
    const double result = operate(operation, value(a, j), value(b, j), value(c, j));
    if (out.type == BYTE) own.of<unsigned char>(out, j) = result;
    else if (out.type == FLOAT) own.of<float>(out, j) = result;
    else own.of<double>(out, j) = result;
  }
}

// out = a b, where a is complex, and b complex or real.
KERNEL multiply_complex(Operand out, Operand a, Operand b, Extent extent) {
  const Elements own(extent);
  Complex first[PER_THREAD] = {}, second[PER_THREAD] = {};
  own.read<Complex>(a, first);
  if (b.type == COMPLEX) own.read<Complex>(b, second);
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++) {
    if (b.type != COMPLEX && j < own.count) second[j].real = b.type == FLOAT ? own.of<float>(b, j) : float(b.value);
    const Complex p = first[j], q = second[j];
    first[j] = {p.real * q.real - p.imaginary * q.imaginary, p.real * q.imaginary + p.imaginary * q.real};
  }
  own.write<Complex>(out, first);
}

// out = the float that lies `places` times `step` bytes past each element of `table`, up to `last` of them.
KERNEL look_up(Operand out, Operand table, Operand places, Extent extent, Offset step, int last) {
  const Elements own(extent);
  float values[PER_THREAD];
  own.load(places, values);
#pragma unroll
  for (int j = 0; j < PER_THREAD; j++)
    if (j < own.count)
      values[j] = *reinterpret_cast<const float*>(&own.of<char>(table, j) + floor_within(values[j], 0, last) * step);
  own.write<float>(out, values);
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
