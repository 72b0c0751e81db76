"""Elementwise arithmetic on a GPU, gathered into formulas that each take one pass over memory.

An operation does not run at once. Its result carries a formula, which the next operation extends. So
`a * b + c` reads three arrays and writes one, whatever lines of Python it is spread over. kernels/formula.cu
runs the formulas, and `Storage` says when.
"""

import struct
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.runtime.cuda.gpu import Gpu
from cbct_mbir.runtime.cuda.launches import Operand, launch_elementwise
from cbct_mbir.runtime.cuda.memory import Buffer
from cbct_mbir.runtime.cuda.storage import Storage
from cbct_mbir.runtime.cuda.strided import Shape, Strided, c_strides

S = TypeVar("S", bound=Strided)

# As in kernels/formula.cu.
Operation = IntEnum(
    "Operation",
    "LOAD ADD SUBTRACT MULTIPLY DIVIDE MAXIMUM MINIMUM GREATER GREATER_EQUAL "
    "WHERE ABSOLUTE FLOOR SQRT EXP LOG LOOK_UP",
    start=0,
)
MOST_STEPS, STACK_DEPTH = 16, 4
STEP = struct.Struct("qih??")


class Step(NamedTuple):
    """One step of the stack machine: `struct Step`, with its operand."""

    operation: Operation
    operand: Operand = 0.0
    pops: bool = False
    swapped: bool = False
    table_stride: int = 0
    last: int = 0


class Formula(NamedTuple):
    """Steps that leave one value on the stack, and the most values that it holds on the way."""

    steps: tuple[Step, ...]
    depth: int = 1

    @property
    def arrays(self) -> list[Strided]:
        """The arrays that it reads."""
        return [step.operand for step in self.steps if isinstance(step.operand, Strided)]

    def run(self, out: Strided) -> None:
        """Store the values in `out`, to whose shape they broadcast."""
        if any(array.dtype.kind == "c" for array in (out, *self.arrays)):
            raise TypeError("A formula on the GPU takes only real numbers.")
        operands = [_apart_from(out, step.operand) for step in self.steps]
        is_double = any(array.dtype == np.float64 for array in (out, *self.arrays))
        if is_double and (highest := max(step.operation for step in self.steps)) >= Operation.FLOOR:
            raise TypeError(f"The GPU has {highest.name} in single precision only.")
        packed = b"".join(
            STEP.pack(s.table_stride, s.last, s.operation, s.pops, s.swapped) for s in self.steps
        )
        operands += [0.0] * (MOST_STEPS - len(operands))
        name = "evaluate_doubles" if is_double else "evaluate_floats"
        launch_elementwise(name, out, operands, f"{MOST_STEPS * STEP.size}si", packed, len(self.steps))


@dataclass(frozen=True)
class _Pending:
    """The `Recipe` of a contiguous array that holds a formula's values."""

    formula: Formula
    gpu: Gpu
    shape: Shape
    dtype: np.dtype[np.generic]

    @property
    def sources(self) -> list[Storage]:
        return [array.storage for array in self.formula.arrays]

    def evaluated(self) -> Buffer:
        self.formula.run(out := Strided.empty(self.gpu, self.shape, self.dtype))
        return out.storage.compute()

    def is_all_of(self, view: Strided) -> bool:
        """Whether the view is the whole array, as it is laid out."""
        return (view.shape, view.dtype, view.offset) == (self.shape, self.dtype, 0) and view.is_contiguous

    def seen_through(self, view: Strided) -> Formula | None:
        """The formula of a view. A part has one only if all that it reads is laid out as the whole is."""
        if self.is_all_of(view):
            return self.formula
        steps = []
        for step in self.formula.steps:
            if isinstance(array := step.operand, Strided):
                is_alike = (array.shape, array.dtype) == (self.shape, self.dtype) and array.is_contiguous
                if not is_alike or step.operation == Operation.LOOK_UP:
                    return None
                step = step._replace(operand=array.window(view.shape, view.strides, view.offset))
            steps.append(step)
        return self.formula._replace(steps=tuple(steps))


def _pending(operand: Operand) -> _Pending | None:
    recipe = operand.storage.recipe if isinstance(operand, Strided) else None
    return recipe if isinstance(recipe, _Pending) else None


def formula_of(operand: Operand) -> Formula:
    """The formula that an array is still waiting for, or else one that only loads the operand."""
    if isinstance(operand, Strided):
        if (pending := _pending(operand)) and (formula := pending.seen_through(operand)):
            return formula
        operand.storage.compute()
    return Formula((Step(Operation.LOAD, operand),))


def _joined(step: Step, parts: list[Formula]) -> Formula:
    # A value that is only loaded need not go on the stack.
    if len(parts) == 2 and min(len(part.steps) for part in parts) == 1:
        swapped = len(parts[1].steps) > 1
        worked, loaded = parts[::-1] if swapped else parts
        last = step._replace(operand=loaded.steps[0].operand, swapped=swapped)
        return Formula((*worked.steps, last), worked.depth)
    last = step._replace(pops=len(parts) > 1, swapped=len(parts) == 2)
    depth = max(below + part.depth for below, part in enumerate(parts))
    return Formula((*(each for part in parts for each in part.steps), last), depth)


def applied(step: Step, *operands: Operand) -> Formula:
    """The formula for a step on these operands. If it would be too long, the longest is computed first."""
    parts = [formula_of(each) for each in operands]
    formula = _joined(step, parts)
    if len(formula.steps) <= MOST_STEPS and formula.depth <= STACK_DEPTH:
        return formula
    longest = operands[int(np.argmax([len(part.steps) for part in parts]))]
    assert isinstance(longest, Strided)
    longest.storage.compute()
    return applied(step, *operands)


def array_of(formula: Formula, like: S, shape: Shape, dtype: DTypeLike = np.float32) -> S:
    """A new array of a formula's values, which are not worked out yet."""
    dtype, storage = np.dtype(dtype), Storage()
    storage.put_off(_Pending(formula, like.gpu, shape, dtype))
    # One formula has one precision, so double precision does not wait.
    if dtype == np.float64 or any(array.dtype == np.float64 for array in formula.arrays):
        storage.compute()
    return type(like)(like.gpu, storage, 0, shape, c_strides(shape, dtype.itemsize), dtype)


def store(formula: Formula, out: Strided) -> None:
    """Run a formula into `out`. A formula that `out` was waiting for is dropped, if all of it is replaced."""
    if (pending := _pending(out)) and pending.is_all_of(out):
        out.storage.put_off(replace(pending, formula=formula))
        out.storage.compute()
    else:
        formula.run(out)


def assign(out: Strided, values: Operand) -> None:
    """Copy values to `out`. If they were a formula, they read `out` from then on, so it never runs twice."""
    formula, pending = formula_of(values), _pending(values)
    if isinstance(values, Strided) and pending and pending.is_all_of(values):
        is_alike = (out.shape, out.dtype) == (values.shape, values.dtype)
        if is_alike and out.storage is not values.storage:
            values.storage.recipe = None  # or else it would be computed, if it reads `out`
            store(formula, out)
            values.storage.put_off(replace(pending, formula=formula_of(out)))
            return
    store(formula, out)


def copy_of(array: S) -> S:
    """A contiguous copy of the array."""
    copy = array.empty(array.gpu, array.shape, array.dtype)
    formula_of(array.as_floats()).run(copy.as_floats())
    return copy


def contiguous(array: S) -> S:
    """The array itself if it is contiguous, or else a contiguous copy."""
    return array if array.is_contiguous else copy_of(array)


def _apart_from(out: Strided, operand: Operand) -> Operand:
    """The operand, copied if it shares memory with `out` so that one thread might read what another wrote."""
    if not isinstance(operand, Strided) or operand.storage is not out.storage or operand.is_same_view(out):
        return operand
    return copy_of(operand)


def look_up(table: S, places: Strided) -> S:
    """table[places] along the first axis, with the places clipped to it."""
    assert table.dtype == np.float32 and len(table) <= 1 << 24  # places pass through single precision
    table.storage.compute()
    step = Step(Operation.LOOK_UP, table[0], table_stride=table.strides[0], last=len(table) - 1)
    formula = applied(step, places[..., *[None] * (table.ndim - 1)])
    return array_of(formula, table, places.shape + table.shape[1:])


def multiply_complex(out: Strided, spectrum: Strided, factor: Operand) -> None:
    """Set `out` to a complex array times a real or complex factor."""
    launch_elementwise("multiply_complex", out, [_apart_from(out, each) for each in (spectrum, factor)], "")
