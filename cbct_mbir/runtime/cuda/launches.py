"""Launches the kernels that take the strided arrays of kernels/strided.cuh, for any shape and strides."""

import math
import struct
from collections.abc import Sequence
from itertools import product

import numpy as np

from cbct_mbir.runtime.cuda.gpu import BLOCK_THREADS, LARGEST_GRID, PER_THREAD, WARP, Triple, block_for
from cbct_mbir.runtime.cuda.strided import Strided

Operand = Strided | float
Axes = list[tuple[int, list[int]]]  # each axis's length, and every array's stride along it

TYPES = {np.dtype(kind): code for code, kinds in enumerate(["", "?B", "f", "d", "F"]) for kind in kinds}
OPERAND, EXTENT = struct.Struct("P3qdq"), struct.Struct("3q")


def _merged_axes(arrays: Sequence[Strided]) -> Axes:
    """Simplify the axes of arrays of one shape, by merging those that are contiguous in all of them.

    Returns three or more axes, slowest first in the first array.
    """
    axes = [(n, [array.strides[a] for array in arrays]) for a, n in enumerate(arrays[0].shape) if n > 1]
    merged: Axes = []
    for length, strides in sorted(axes, key=lambda axis: -abs(axis[1][0])):
        if merged and merged[-1][1] == [length * stride for stride in strides]:
            length *= merged.pop()[0]
        merged.append((length, strides))
    if len(merged) == 3 and len(arrays) > 1 and 0 < abs(merged[0][1][1]) < abs(merged[1][1][1]):
        merged[:2] = merged[1::-1]  # a transpose: a block's rows then share the source's cache lines
    return [*[(1, [0] * len(arrays))] * (3 - len(merged)), *merged]


def _launch(
    name: str, operands: Sequence[Operand], axes: Axes, block: Triple, signature: str, *arguments: object
) -> None:
    """Launch a kernel whose arguments are the operands, their extent, and then `arguments` of `signature`."""
    arrays = [each for each in operands if isinstance(each, Strided)]
    addresses = [array.address_to_read for array in arrays]
    signature, fastest = f"{OPERAND.size}s" * len(operands) + f"{EXTENT.size}s" + signature, axes[-1][0]

    # Whatever one grid cannot hold takes more launches.
    limits = [*[1] * (len(axes) - 3), LARGEST_GRID, LARGEST_GRID * block[1], fastest]
    for starts in product(*(range(0, n, limit) for (n, _), limit in zip(axes, limits, strict=True))):
        counts = [min(n - start, limit) for (n, _), start, limit in zip(axes, starts, limits, strict=True)]
        packed, layouts = [], zip(addresses, *(strides for _, strides in axes), strict=True)
        for each in operands:
            if isinstance(each, Strided):
                address, *strides = next(layouts)
                address += sum(a * b for a, b in zip(starts, strides, strict=True))
                packed.append(OPERAND.pack(address, *strides[-3:], 0, TYPES[each.dtype]))
            else:
                packed.append(OPERAND.pack(0, 0, 0, 0, each, 0))
        grid = (math.ceil(fastest / (block[0] * PER_THREAD)), math.ceil(counts[-2] / block[1]), counts[-3])
        arrays[0].gpu.launch(name, signature, grid, block, *packed, EXTENT.pack(*counts[-3:]), *arguments)


def launch_elementwise(
    name: str, out: Strided, operands: Sequence[Operand], signature: str, *arguments: object
) -> None:
    """Launch a kernel that sets each element of `out` from the operands, which broadcast to it."""
    if not out.size:
        return
    out.prepare_to_change()
    everything = [out, *(a.broadcast_to(out.shape) if isinstance(a, Strided) else a for a in operands)]
    axes = _merged_axes([each for each in everything if isinstance(each, Strided)])
    is_transpose = any(abs(stride) > 8 for stride in axes[-1][1])
    block = block_for(axes[-1][0], PER_THREAD, WARP // 2 if is_transpose else BLOCK_THREADS)
    _launch(name, everything, axes, block, signature, *arguments)


def launch_along_lines(name: str, arrays: Sequence[Strided], signature: str, *arguments: object) -> None:
    """Launch a kernel that may reach anywhere along the last of three axes. The last array gives the extent.

    The first array may be transposed, and it alone may be in use elsewhere.
    """
    arrays[0].prepare_to_change()
    axes = [(length, [array.strides[a] for array in arrays]) for a, length in enumerate(arrays[-1].shape)]
    # The axis along which the first array's elements lie closest, of those that have several, goes second.
    axes[:2] = sorted(axes[:2], key=lambda axis: (axis[0] > 1, -abs(axis[1][0])))
    # In a transpose a warp is 4 by 8, so that it touches whole sectors of 32 bytes on both sides.
    is_transpose = abs(axes[2][1][0]) > arrays[0].dtype.itemsize
    block = block_for(axes[2][0], PER_THREAD, 4 if is_transpose else BLOCK_THREADS)
    _launch(name, arrays, axes, block, signature, *arguments)
