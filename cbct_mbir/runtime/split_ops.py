"""`ArrayOps` for a volume whose planes of y are divided over the ranks, each holding only its own."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from cbct_mbir.runtime.array_ops import ArrayOps, Halo, HaloBlock, Operand, Table, block_of
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import split_range

T = TypeVar("T")

TRANSPOSED_VOXELS = 1 << 20  # how many voxels a rank gathers at once, for the transform along y


def split_over(ranks: Communicator, local: ArrayOps, planes: int) -> ArrayOps:
    """Make the `ArrayOps` for volumes whose `planes` are divided over the ranks. Each rank uses `local`."""
    return SplitArrayOps(ranks, local, planes) if ranks.size > 1 else local


class SplitArrayOps(ArrayOps):
    """`ArrayOps` shared by the ranks. All must make the same calls, even one that has no planes."""

    def __init__(self, ranks: Communicator, local: ArrayOps, planes: int) -> None:
        self.ranks, self.local, self.planes = ranks, local, planes
        self.parts = ranks.parts(planes)
        own = self.parts[ranks.rank]
        holders = [(rank, part) for rank, part in enumerate(self.parts) if part.stop > part.start]
        holders *= own.stop > own.start
        # The ranks that hold the planes next to this one's: none or one on each side.
        self.before = [rank for rank, part in holders if part.stop == own.start]
        self.after = [rank for rank, part in holders if part.start == own.stop]

    def put(self, array: Array) -> Array:
        return self.local.put(array)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return self.local.zeros(shape, dtype)

    def for_blocks(
        self, work: Callable[[slice], T], shape: tuple[int, ...], *, touches_next: bool = False
    ) -> list[T]:
        return self.local.for_blocks(work, shape, touches_next=touches_next)

    def own_planes(self, count: int) -> slice:
        return self.ranks.own_part(count)

    def add_over_ranks(self, array: Array) -> None:
        self.ranks.allreduce(array)

    def _passed(self, plane: Array, to: list[int], source: list[int]) -> list[Array]:
        """Send a plane to the neighbour in `to`, and return the plane from that in `source`, if any."""
        arriving = {rank: np.empty(plane.shape, plane.dtype) for rank in source}
        self.ranks.exchange(dict.fromkeys(to, plane), arriving)
        return [self.put(each) for each in arriving.values()]

    def _with_neighbours(self, operand: Operand) -> Operand:
        """Turn a `Halo` into a `Table` whose end blocks are copies that include the next ranks' planes."""
        if not isinstance(operand, Halo):
            return operand
        array = operand.array
        before, after = (
            self._passed(array[-1:], self.after, self.before),
            self._passed(array[:1], self.before, self.after),
        )

        def block(part: slice) -> Any:
            inside = block_of(operand, part)
            assert isinstance(inside, HaloBlock)
            lower, upper = before * (part.start == 0), after * (part.stop == len(array))
            planes = np.concatenate([*lower, inside.planes, *upper]) if lower or upper else inside.planes
            return HaloBlock(planes, slice(inside.own.start + len(lower), inside.own.stop + len(lower)))

        return Table(block)

    def _work(
        self, function: Callable[..., Any], operands: Sequence[Operand], out: Array | None, *, keeps: bool
    ) -> list[Any]:
        first = operands[0].array if isinstance(operands[0], Halo) else operands[0]
        assert not isinstance(first, Table)
        added_to = {
            i: each.array for i, each in enumerate(operands) if isinstance(each, Halo) and each.adds_to_next
        }
        reaching = [each if i in added_to else self._with_neighbours(each) for i, each in enumerate(operands)]
        overflows = {i: self.zeros((1, *array.shape[1:])) for i, array in added_to.items()}

        def work(part: slice) -> Any:
            blocks: list[Any] = [block_of(operand, part) for operand in reaching]
            overflowing = added_to if self.after and part.stop == len(first) else {}
            for i, array in overflowing.items():
                blocks[i] = HaloBlock(
                    np.concatenate([array[part], overflows[i]]), slice(0, part.stop - part.start)
                )
            result = function(*blocks)
            for i, array in overflowing.items():
                array[part], overflows[i][...] = blocks[i].planes[:-1], blocks[i].planes[-1:]
            if out is not None:
                out[part] = result
            return result if keeps else None

        results = self.for_blocks(work, first.shape, touches_next=bool(added_to))
        for i, array in added_to.items():
            for plane in self._passed(overflows[i], self.after, self.before):
                array[:1] += plane
        return results

    def map(self, function: Callable[..., Any], *operands: Operand, out: Array | None = None) -> None:
        self._work(function, operands, out, keeps=False)

    def each(self, function: Callable[..., T], *operands: Operand) -> list[T]:
        return self._work(function, operands, None, keeps=True)

    def sums(self, function: Callable[..., Sequence[float]], *operands: Operand) -> list[float]:
        rows = self.each(function, *operands)
        totals = self.ranks.allgather(np.array(rows, float).sum(axis=0) if rows else 0.0)
        return list(np.asarray(sum(totals)).tolist())

    def _transform_along_y(self, volume: Floats, *, inverse: bool) -> None:
        """Apply the cosine transform along y, in place, although y is divided over the ranks.

        Each rank gathers some whole lines, transforms them, and sends the pieces back.
        """
        ranks, lines = self.ranks, volume.reshape((len(volume), volume.shape[1] * volume.shape[2]))
        others = [rank for rank in range(ranks.size) if rank != ranks.rank]
        for some in split_range(lines.shape[1], TRANSPOSED_VOXELS // self.planes * ranks.size):
            pieces = [lines[:, some][:, part] for part in ranks.parts(some.stop - some.start)]
            whole = np.empty((self.planes, pieces[ranks.rank].shape[1]), np.float32)
            ranks.exchange({r: pieces[r] for r in others}, {r: whole[self.parts[r]] for r in others})
            there = self.put(whole)
            there[self.parts[ranks.rank]] = pieces[ranks.rank]
            if there.size:
                there = self.local.cosine_transform(there[:, None], [0], inverse=inverse)[:, 0]
            returned = {r: np.empty(pieces[r].shape, np.float32) for r in others}
            ranks.exchange({r: there[self.parts[r]] for r in others}, returned)
            for rank, piece in enumerate(pieces):
                piece[...] = returned[rank] if rank in returned else there[self.parts[rank]]

    def cosine_transform(
        self, volume: Floats, axes: Sequence[int] = (0, 1, 2), *, inverse: bool = False
    ) -> Floats:
        if volume.size:
            volume = self.local.cosine_transform(volume, [axis for axis in axes if axis], inverse=inverse)
        if 0 in axes:
            self._transform_along_y(volume, inverse=inverse)
        return volume
