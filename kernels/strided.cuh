// Strided arrays of three axes, as runtime/cuda/launches.py passes them.
#pragma once

#include "device.cuh"

enum Type { SCALAR, BYTE, FLOAT, DOUBLE, COMPLEX };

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

DEVICE Complex product(Complex p, Complex q) {
  return {p.real * q.real - p.imaginary * q.imaginary, p.real * q.imaginary + p.imaginary * q.real};
}

// A thread's elements: one place on the two slow axes, and a few on the fastest, a block's width apart.
struct Elements {
  Offset slowest, middle, first;
  int count;

  DEVICE Elements(const Extent& extent) {
    slowest = blockIdx.z, middle = blockIdx.y * blockDim.y + threadIdx.y;
    first = Offset(blockIdx.x) * PER_THREAD * blockDim.x + threadIdx.x;
    count = 0;
#pragma unroll
    for (int j = 0; j < PER_THREAD; j++) count += middle < extent.count[1] && place(j) < extent.count[2];
  }

  // The j-th element's place on the fastest axis.
  DEVICE Offset place(int j) const { return first + j * blockDim.x; }

  // Any element of the thread's line.
  template <class Stored>
  DEVICE Stored& at(const Operand& array, Offset k) const {
    return *reinterpret_cast<Stored*>(array.data + slowest * array.stride[0] + middle * array.stride[1] + k * array.stride[2]);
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
