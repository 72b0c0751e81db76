// Works out a whole elementwise formula in one pass over memory, for runtime/cuda/formula.py. The formula is a few
// steps of a stack machine. The steps are the same in every thread, so one kernel serves all formulas with no
// divergence, and nothing is compiled while a solve runs.
#include "strided.cuh"

constexpr int MOST_STEPS = 16, STACK_DEPTH = 4;

// In the order of `Operation` in formula.py.
enum Operation {
  LOAD, ADD, SUBTRACT, MULTIPLY, DIVIDE, MAXIMUM, MINIMUM, GREATER, GREATER_EQUAL,
  WHERE, ABSOLUTE, FLOOR, SQRT, EXP, LOG, LOOK_UP,
};

struct Step {
  Offset table_stride;  // LOOK_UP reads so many bytes further for each unit of the top, up to `last` units
  int last;
  short operation;
  char pops;     // the other value of a binary operation comes from the stack, and not from the step's operand
  char swapped;  // the other value is on the left
};

struct Operands {
  Operand of_step[MOST_STEPS];
};

struct Steps {
  Step each[MOST_STEPS];
};

// As in NumPy, and unlike fmax, a NaN wins: that is how an overflow comes to light.
template <class Real>
DEVICE Real maximum(Real a, Real b) { return a > b || a != a ? a : b; }
template <class Real>
DEVICE Real minimum(Real a, Real b) { return a < b || a != a ? a : b; }

#define EACH_ELEMENT _Pragma("unroll") for (int j = 0; j < PER_THREAD; j++)

// Its values move at each push and pop, since registers cannot be indexed.
template <class Real>
struct Stack {
  Real values[STACK_DEPTH][PER_THREAD] = {};

  DEVICE void push() {
#pragma unroll
    for (int level = STACK_DEPTH - 1; level; level--) EACH_ELEMENT values[level][j] = values[level - 1][j];
  }

  // Takes out the value beneath the top.
  DEVICE void pop(Real* taken) {
    EACH_ELEMENT taken[j] = values[1][j];
#pragma unroll
    for (int level = 1; level < STACK_DEPTH - 1; level++) EACH_ELEMENT values[level][j] = values[level + 1][j];
  }
};

template <class Real>
DEVICE void operate(int operation, Real* a, const Real* b) {
  switch (operation) {
    case LOAD: EACH_ELEMENT a[j] = b[j]; break;
    case ADD: EACH_ELEMENT a[j] += b[j]; break;
    case SUBTRACT: EACH_ELEMENT a[j] -= b[j]; break;
    case MULTIPLY: EACH_ELEMENT a[j] *= b[j]; break;
    case DIVIDE: EACH_ELEMENT a[j] /= b[j]; break;
    case MAXIMUM: EACH_ELEMENT a[j] = maximum(a[j], b[j]); break;
    case MINIMUM: EACH_ELEMENT a[j] = minimum(a[j], b[j]); break;
    case GREATER: EACH_ELEMENT a[j] = a[j] > b[j]; break;
    case GREATER_EQUAL: EACH_ELEMENT a[j] = a[j] >= b[j]; break;
    case ABSOLUTE: EACH_ELEMENT a[j] = a[j] < 0 ? -a[j] : a[j]; break;
  }
  if constexpr (sizeof(Real) == sizeof(float)) switch (operation) {
    case FLOOR: EACH_ELEMENT a[j] = floorf(a[j]); break;
    case SQRT: EACH_ELEMENT a[j] = sqrtf(a[j]); break;
    case EXP: EACH_ELEMENT a[j] = expf(a[j]); break;
    case LOG: EACH_ELEMENT a[j] = logf(a[j]); break;
  }
}

template <class Real>
DEVICE void evaluate(const Operand& out, const Operands& operands, const Extent& extent, const Steps& steps, int count) {
  const Elements own(extent);
  if (!own.count) return;
  Stack<Real> stack;
  Real *top = stack.values[0], other[PER_THREAD] = {};
#pragma unroll 1
  for (int k = 0; k < count; k++) {
    const Step step = steps.each[k];
    const Operand operand = operands.of_step[k];
    if (step.operation == LOAD) stack.push();
    if (step.pops) stack.pop(other);
    else if (step.operation < WHERE) own.load(operand, other);
    if (step.swapped) EACH_ELEMENT {
      const Real kept = top[j];
      top[j] = other[j], other[j] = kept;
    }
    if (step.operation == WHERE) {
      Real mask[PER_THREAD];
      stack.pop(mask);
      EACH_ELEMENT top[j] = mask[j] != 0 ? other[j] : top[j];
    } else if (step.operation == LOOK_UP) {
      EACH_ELEMENT if (j < own.count) {
        const char* entry = &own.of<char>(operand, j) + floor_within(top[j], 0, step.last) * step.table_stride;
        top[j] = *reinterpret_cast<const float*>(entry);
      }
    } else {
      operate(step.operation, top, other);
    }
  }
  own.store(out, top);
}

KERNEL evaluate_floats(Operand out, Operands operands, Extent extent, Steps steps, int count) {
  evaluate<float>(out, operands, extent, steps, count);
}

// For sums, of which there are few.
KERNEL evaluate_doubles(Operand out, Operands operands, Extent extent, Steps steps, int count) {
  evaluate<double>(out, operands, extent, steps, count);
}
