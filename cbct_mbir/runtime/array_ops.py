"""The few operations through which a solve touches its volumes and frames.

Arrays are cut into blocks along their first axis: planes of constant y for a volume, views for frames. Work
is stated as a function of one block of each operand, and never indexes a whole array. So where the blocks
live, in this process, on a device or on other ranks, is known only to the implementation of `ArrayOps`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.threads import map_blocks, thread_count


def block_inner(a: Array, b: Array) -> float:
    """The inner product of two blocks, accumulated in float64."""
    return float(np.multiply(a, b).sum(dtype=float))


@dataclass(frozen=True)
class Table:
    """An operand that is never stored whole: `planes` works out the block for any range of the first axis."""

    planes: Callable[[slice], Array]


@dataclass(frozen=True)
class Halo:
    """An operand whose blocks come as `HaloBlock`s, for differences between neighbouring planes."""

    array: Floats
    adds_to_next: bool = False  # the work adds to the plane after its own


class HaloBlock(NamedTuple):
    """A block with the plane before it and the plane after it, where the array has them."""

    planes: Floats
    own: slice  # the block's place in `planes`

    @property
    def with_next(self) -> Floats:
        """The block's own planes and the one after them."""
        return self.planes[self.own.start :]


Operand = Array | Table | Halo


class ArrayOps(ABC):
    """Four operations to implement, and three that follow from them. The first operand is never a `Table`."""

    @abstractmethod
    def zeros_like(self, array: Array, dtype: DTypeLike = np.float32) -> Array:
        """A new array of the same shape, in the same place."""

    @abstractmethod
    def map(self, function: Callable[..., Any], *operands: Operand, out: Array | None = None) -> None:
        """Set each block of `out` to `function` of the operands' blocks. With no `out`, it changes them
        itself.
        """

    @abstractmethod
    def collect(self, function: Callable[..., Array], *operands: Operand) -> Array:
        """A small result for each block, joined along the first axis into one NumPy array."""

    @abstractmethod
    def cosine_transform(self, volume: Floats, *, inverse: bool = False) -> Floats:
        """The orthonormal DCT-II along every axis, or its inverse. It may overwrite its argument."""

    def sums(self, function: Callable[..., Sequence[float]], *operands: Operand) -> list[float]:
        """The totals over all blocks of the numbers that `function` gives for each."""
        rows = self.collect(lambda *blocks: np.array([function(*blocks)], float), *operands)
        return list(rows.sum(axis=0).tolist())

    def inner(self, a: Floats, b: Floats) -> float:
        """The inner product, accumulated in float64."""
        return self.sums(lambda *blocks: [block_inner(*blocks)], a, b)[0]

    def add_scaled(self, target: Floats, scale: float, values: Floats) -> None:
        """target += scale * values."""
        self.map(lambda total, more: np.add(total, np.float32(scale) * more, out=total), target, values)


def _block(operand: Operand, part: slice) -> Array | HaloBlock:
    if isinstance(operand, Table):
        return operand.planes(part)
    if isinstance(operand, Halo):
        first = max(part.start - 1, 0)
        return HaloBlock(operand.array[first : part.stop + 1], slice(part.start - first, part.stop - first))
    return operand[part]


def _shape(operand: Operand) -> tuple[int, ...]:
    assert not isinstance(operand, Table)
    return (operand.array if isinstance(operand, Halo) else operand).shape


class HostArrayOps(ArrayOps):
    """NumPy arrays in this process, worked on by its threads in blocks that fit the cache."""

    def zeros_like(self, array: Array, dtype: DTypeLike = np.float32) -> Array:
        return np.zeros(array.shape, dtype)

    def map(self, function: Callable[..., Any], *operands: Operand, out: Array | None = None) -> None:
        def work(part: slice) -> None:
            result = function(*(_block(operand, part) for operand in operands))
            if out is not None:
                out[part] = result

        overlapping = any(isinstance(operand, Halo) and operand.adds_to_next for operand in operands)
        map_blocks(work, _shape(operands[0]), touches_next=overlapping)

    def collect(self, function: Callable[..., Array], *operands: Operand) -> Array:
        def work(part: slice) -> Array:
            return function(*(_block(operand, part) for operand in operands))

        return np.concatenate(map_blocks(work, _shape(operands[0])))

    def cosine_transform(self, volume: Floats, *, inverse: bool = False) -> Floats:
        transform = fft.idctn if inverse else fft.dctn
        axes = (0, 1) if volume.shape[2] == 1 else (0, 1, 2)
        return np.asarray(
            transform(volume, axes=axes, norm="ortho", overwrite_x=True, workers=thread_count())
        )


HOST = HostArrayOps()
