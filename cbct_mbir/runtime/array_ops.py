"""The few operations through which a solve touches its volumes and frames.

Arrays are cut into blocks along their first axis: planes of constant y for a volume, views for frames. Work
is written as a function of one block of each operand, using NumPy and `runtime.blocks`, and never indexes a
whole array. So only the implementation of `ArrayOps` knows where the blocks live.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.blocks import add_scaled, block_inner
from cbct_mbir.runtime.compiled import cosine_transform
from cbct_mbir.runtime.threads import map_blocks

T = TypeVar("T")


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

    def pairs(self, axis: int) -> Floats:
        """The planes that hold every pair of neighbours along `axis` whose first voxel is in this block."""
        return self.planes[self.own] if axis else self.planes[self.own.start :]


Operand = Array | Table | Halo


def block_of(operand: Operand, part: slice) -> Array | HaloBlock:
    """The block of an operand that covers `part` of its first axis."""
    if isinstance(operand, Table):
        return operand.planes(part)
    if isinstance(operand, Halo):
        first = max(part.start - 1, 0)
        return HaloBlock(operand.array[first : part.stop + 1], slice(part.start - first, part.stop - first))
    return operand[part]


def _shape(operand: Operand) -> tuple[int, ...]:
    assert not isinstance(operand, Table)
    return (operand.array if isinstance(operand, Halo) else operand).shape


class ArrayOps(ABC):
    """Block-wise operations on arrays, whether they live on the host, on a GPU or across ranks.

    A subclass implements the four abstract methods. The first operand of a call is never a `Table`.
    """

    @abstractmethod
    def put(self, array: Array) -> Array:
        """Move a NumPy array to where these arrays live. The result may be the same array."""

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """A new array of zeros."""

    @abstractmethod
    def for_blocks(
        self, work: Callable[[slice], T], shape: tuple[int, ...], *, touches_next: bool = False
    ) -> list[T]:
        """Call `work` on slices that cover the first axis of `shape`, as `threads.map_blocks` does."""

    @abstractmethod
    def cosine_transform(
        self, volume: Floats, axes: Sequence[int] = (0, 1, 2), *, inverse: bool = False
    ) -> Floats:
        """The orthonormal DCT-II along these axes, or its inverse. It may overwrite its argument."""

    def own_planes(self, count: int) -> slice:
        """The part of a volume's `count` planes that this process holds. A `Table` needs no others."""
        return slice(0, count)

    def add_over_ranks(self, array: Array) -> None:  # noqa: B027
        """Sum a small, contiguous array in place over the ranks that share the volume's planes."""

    def zeros_like(self, array: Array, dtype: DTypeLike = np.float32) -> Array:
        """A new array of zeros with the shape of `array`."""
        return self.zeros(array.shape, dtype)

    def map(self, function: Callable[..., Any], *operands: Operand, out: Array | None = None) -> None:
        """Call `function` on each block of the operands, and store the results in `out`.

        With no `out`, `function` is expected to change its operands in place.
        """

        def work(part: slice) -> None:
            result = function(*(block_of(operand, part) for operand in operands))
            if out is not None:
                out[part] = result

        overlapping = any(isinstance(operand, Halo) and operand.adds_to_next for operand in operands)
        self.for_blocks(work, _shape(operands[0]), touches_next=overlapping)

    def each(self, function: Callable[..., T], *operands: Operand) -> list[T]:
        """Call `function` on each block of the operands, and return the results in order."""
        return self.for_blocks(
            lambda part: function(*(block_of(operand, part) for operand in operands)), _shape(operands[0])
        )

    def sums(self, function: Callable[..., Sequence[float]], *operands: Operand) -> list[float]:
        """The totals over all blocks of the numbers that `function` gives for each."""
        return list(np.array(self.each(function, *operands), float).sum(axis=0).tolist())

    def inner(self, a: Floats, b: Floats) -> float:
        """The inner product, accumulated in float64."""
        return self.sums(lambda *blocks: [block_inner(*blocks)], a, b)[0]

    def add_scaled(self, target: Floats, scale: float, values: Floats) -> None:
        """Add in place: target += scale * values."""
        self.map(lambda total, more: add_scaled(total, scale, more), target, values)


class HostArrayOps(ArrayOps):
    """NumPy arrays in this process, worked on by its threads in blocks that fit the cache."""

    def put(self, array: Array) -> Array:
        return array

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return np.zeros(shape, dtype)

    def for_blocks(
        self, work: Callable[[slice], T], shape: tuple[int, ...], *, touches_next: bool = False
    ) -> list[T]:
        return map_blocks(work, shape, touches_next=touches_next)

    def cosine_transform(
        self, volume: Floats, axes: Sequence[int] = (0, 1, 2), *, inverse: bool = False
    ) -> Floats:
        for axis in axes:
            if volume.shape[axis] > 1:
                volume = cosine_transform(volume, axis, inverse=inverse)
        return volume


HOST = HostArrayOps()
