"""`ArrayOps` for arrays that stay on a GPU."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.cuda import stencils  # noqa: F401, which registers them
from cbct_mbir.runtime.cuda.array import DeviceArray, uploaded
from cbct_mbir.runtime.cuda.gpu import Gpu
from cbct_mbir.runtime.cuda.transforms import cosine_transform
from cbct_mbir.runtime.threads import split_range

T = TypeVar("T")

LARGEST_BLOCK = 1 << 25  # elements: a pass over so many takes a GPU far longer than Python takes to launch it


class DeviceArrayOps(ArrayOps):
    """`ArrayOps` on one GPU. Blocks are as large as memory allows, and only bound the temporaries."""

    def __init__(self, gpu: Gpu, block_elements: int = LARGEST_BLOCK) -> None:
        self.gpu, self.block_elements = gpu, min(block_elements, LARGEST_BLOCK)

    def put(self, array: Array) -> Array:
        return array if isinstance(array, DeviceArray) else cast(Array, uploaded(self.gpu, array))

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        array = DeviceArray.empty(self.gpu, shape, dtype)
        array[...] = 0
        return cast(Array, array)

    def for_blocks(
        self, work: Callable[[slice], T], shape: tuple[int, ...], *, touches_next: bool = False
    ) -> list[T]:
        return [work(part) for part in split_range(shape[0], self.block_elements // math.prod(shape[1:]))]

    def cosine_transform(
        self, volume: Floats, axes: Sequence[int] = (0, 1, 2), *, inverse: bool = False
    ) -> Floats:
        for axis in axes:
            if volume.shape[axis] > 1:
                # Blocks are cut along y or x, so that they keep whole runs of z.
                lines = volume.swapaxes(0, 1).swapaxes(1, 2) if axis == 0 else volume.swapaxes(axis, 2)
                self.map(lambda block: cosine_transform(block, inverse=inverse), lines)
        return volume
