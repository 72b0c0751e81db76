"""Launches the kernels of kernels/arrays.cu, on arrays of any shape and strides."""

import math
import struct
from collections.abc import Sequence
from enum import IntEnum
from itertools import product
from typing import TypeVar

import numpy as np

from cbct_mbir.runtime.cuda.gpu import BLOCK_THREADS, LARGEST_GRID, PER_THREAD, WARP, block_for
from cbct_mbir.runtime.cuda.strided import Strided

S = TypeVar("S", bound=Strided)
Operand = Strided | float

Operation = IntEnum(
    "Operation",
    "COPY ADD SUBTRACT MULTIPLY DIVIDE MULTIPLY_ADD MAXIMUM MINIMUM CLIP WHERE "
    "GREATER GREATER_EQUAL ABSOLUTE FLOOR SQRT EXP LOG",
    start=0,
)
TYPES = {np.dtype(kind): code for code, kinds in enumerate(["", "?B", "f", "d", "F"]) for kind in kinds}
OPERAND, EXTENT = struct.Struct("P3qdq"), struct.Struct("3q")
SUMMING_THREADS = 1 << 17  # enough to keep the largest GPU's memory busy
TERMS_A_THREAD = 32  # the fewest terms of a sum that are worth a thread


def _merged_axes(arrays: Sequence[Strided]) -> list[tuple[int, list[int]]]:
    """Simplify the axes of arrays of one shape, by merging those that are contiguous in all of them.

    Returns three or more axes, slowest first in the first array, each as its length and every array's stride.
    """
    axes = [(n, [array.strides[a] for array in arrays]) for a, n in enumerate(arrays[0].shape) if n > 1]
    merged: list[tuple[int, list[int]]] = []
    for length, strides in sorted(axes, key=lambda axis: -abs(axis[1][0])):
        if merged and merged[-1][1] == [length * stride for stride in strides]:
            length *= merged.pop()[0]
        merged.append((length, strides))
    if len(merged) == 3 and len(arrays) > 1 and 0 < abs(merged[0][1][1]) < abs(merged[1][1][1]):
        merged[:2] = merged[1::-1]  # a transpose: a block's rows then share the source's cache lines
    return [*[(1, [0] * len(arrays))] * (3 - len(merged)), *merged]


def _launch(name: str, out: Strided, operands: Sequence[Operand], signature: str, *arguments: int) -> None:
    """Launch a kernel whose arguments are the arrays, their extent, and then `arguments` of `signature`."""
    if not out.size:
        return
    everything = [
        out,
        *(each.broadcast_to(out.shape) if isinstance(each, Strided) else each for each in operands),
    ]
    arrays = [each for each in everything if isinstance(each, Strided)]
    axes = _merged_axes(arrays)
    fastest, is_transpose = axes[-1][0], any(abs(stride) > 8 for stride in axes[-1][1])
    block = block_for(fastest, PER_THREAD, WARP // 2 if is_transpose else BLOCK_THREADS)
    signature = f"{OPERAND.size}s" * len(everything) + f"{EXTENT.size}s" + signature

    # Whatever one grid cannot hold takes more launches.
    limits = [*[1] * (len(axes) - 3), LARGEST_GRID, LARGEST_GRID * block[1], fastest]
    for starts in product(*(range(0, n, limit) for (n, _), limit in zip(axes, limits, strict=True))):
        extent = [min(n - start, limit) for (n, _), start, limit in zip(axes, starts, limits, strict=True)][
            -3:
        ]
        packed, layouts = [], zip(*(strides for _, strides in axes), strict=True)
        for each in everything:
            if isinstance(each, Strided):
                strides = next(layouts)
                address = each.address + sum(a * b for a, b in zip(starts, strides, strict=True))
                packed.append(OPERAND.pack(address, *strides[-3:], 0, TYPES[each.dtype]))
            else:
                packed.append(OPERAND.pack(0, 0, 0, 0, each, 0))
        grid = (math.ceil(fastest / (block[0] * PER_THREAD)), math.ceil(extent[1] / block[1]), extent[0])
        out.gpu.launch(name, signature, grid, block, *packed, EXTENT.pack(*extent), *arguments)


def _apart_from(out: Strided, operand: Operand) -> Operand:
    """The operand, copied if it shares memory with `out` so that one thread might read what another wrote."""
    if not isinstance(operand, Strided) or operand.buffer is not out.buffer:
        return operand
    if (operand.address, operand.shape, operand.strides) == (out.address, out.shape, out.strides):
        return operand
    return copy_of(operand)


def elementwise(operation: Operation, out: S, *operands: Operand) -> S:
    """Set `out` to the operation on up to three operands, which broadcast to it."""
    operands = tuple(_apart_from(out, each) for each in operands)
    types = {each.dtype for each in (out, *operands) if isinstance(each, Strided)}
    if np.dtype(np.complex64) in types:
        _complex(operation, out, operands)
    elif np.dtype(float) not in types:
        _launch("map_floats", out, (*operands, 0.0, 0.0)[:3], "i", operation)
    elif operation < Operation.FLOOR:
        _launch("map_doubles", out, (*operands, 0.0, 0.0)[:3], "i", operation)
    else:
        raise TypeError(f"The GPU has {operation.name} in single precision only.")
    return out


def _complex(operation: Operation, out: Strided, operands: Sequence[Operand]) -> None:
    spectra = [each for each in operands if isinstance(each, Strided) and each.dtype.kind == "c"]
    if out.dtype.kind == "c" and operation == Operation.MULTIPLY and spectra:
        _launch("multiply_complex", out, operands if operands[0] is spectra[0] else operands[::-1], "")
    elif out.dtype.kind == "c" and operation <= Operation.SUBTRACT and len(spectra) == len(operands):
        # Treat the real and imaginary parts as floats along an extra last axis.
        first, *rest = (a.window((*a.shape, 2), (*a.strides, 4), 0, np.float32) for a in (out, *spectra))
        elementwise(operation, first, *rest)
    else:
        raise TypeError(f"The GPU has no {operation.name} for these complex operands.")


def copy_of(array: S) -> S:
    """A contiguous copy of the array."""
    return elementwise(Operation.COPY, array.empty(array.gpu, array.shape, array.dtype), array)


def contiguous(array: S) -> S:
    """The array itself if it is contiguous, or else a contiguous copy."""
    return array if array.is_contiguous else copy_of(array)


def look_up(table: S, places: Strided) -> S:
    """table[places] along the first axis, with the places clipped to it."""
    assert table.dtype == np.float32 and len(table) <= 1 << 24  # places pass through single precision
    out = table.empty(table.gpu, places.shape + table.shape[1:])
    _launch(
        "look_up",
        out,
        (table[0], places[..., *[None] * (table.ndim - 1)]),
        "qi",
        table.strides[0],
        len(table) - 1,
    )
    return out


def contract(a: S, b: S) -> S:
    """The sum of a * b over the last axis. The other axes broadcast."""
    assert a.shape[-1] == b.shape[-1] and a.dtype == b.dtype == np.float32
    first, second = (each.window(each.shape[:-1], each.strides[:-1]) for each in (a, b))
    out = a.empty(a.gpu, np.broadcast_shapes(first.shape, second.shape))
    _launch("contract", out, (first, second), "qqi", a.strides[-1], b.strides[-1], a.shape[-1])
    return out


def row_products(a: S, b: S, rows: int) -> S:
    """Cut two arrays into `rows` equal parts, and return each pair's inner product, summed in float64."""
    assert a.shape == b.shape and a.dtype == b.dtype == np.float32
    terms = [first := contiguous(a), first if b is a else contiguous(b)]
    name, length = "sum_products", a.size // rows
    while True:
        parts = max(min(length // TERMS_A_THREAD, SUMMING_THREADS // rows), 1)
        sums, block = a.empty(a.gpu, (rows, parts), float), (min(parts, BLOCK_THREADS), 1, 1)
        addresses = [each.address for each in (sums, *terms)]
        grid = (rows, math.ceil(parts / block[0]), 1)
        a.gpu.launch(name, "P" * len(addresses) + "qi", grid, block, *addresses, length, parts)
        if parts == 1:
            return sums[:, 0]
        name, terms, length = "sum_doubles", [sums], parts
