"""A volume that stays in its file, and gives any box of its voxels when asked."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.chunks import chunk_pixels
from cbct_mbir.runtime.memory import release_pages
from cbct_mbir.runtime.threads import split_range

Box = tuple[slice, ...]  # one slice for each axis, with an explicit start and stop


@dataclass(frozen=True)
class LazyVolume:
    """A volume that is read on demand. Indexing it with slices of step 1 gives a float32 array."""

    shape: tuple[int, ...]
    read: Callable[[Box], Array]

    @classmethod
    def of(cls, array: Array) -> Self:
        """Wrap an array, which may be a memory-mapped file."""

        def read(box: Box) -> Array:
            values = np.array(array[box], np.float32, order="C")
            release_pages(array)
            return values

        return cls(array.shape, read)

    @classmethod
    def of_slices(cls, shape: tuple[int, ...], read_slice: Callable[[int], Array]) -> Self:
        """Wrap slices that are stored separately. `read_slice` reads one, given its index."""

        def read(box: Box) -> Array:
            values = np.empty([part.stop - part.start for part in box], np.float32)
            for place, index in enumerate(range(shape[0])[box[0]]):
                values[place] = read_slice(index)[box[1:]]
            return values

        return cls(shape, read)

    def __getitem__(self, key: slice | Box) -> Floats:
        parts = (*(key if isinstance(key, tuple) else [key]), slice(None), slice(None))
        return as_floats(
            self.read(tuple(slice(*p.indices(n)[:2]) for p, n in zip(parts, self.shape, strict=False)))
        )

    def oriented(self, order: Sequence[int], flipped: Sequence[bool]) -> "LazyVolume":
        """The volume with its axes transposed to `order`, and then reversed where `flipped` is true."""
        shape = tuple(self.shape[axis] for axis in order)

        def read(box: Box) -> Array:
            stored = {
                axis: slice(n - part.stop, n - part.start) if flip else part
                for axis, part, n, flip in zip(order, box, shape, flipped, strict=True)
            }
            values = self.read(tuple(stored[axis] for axis in range(3))).transpose(order)
            return np.flip(values, tuple(np.flatnonzero(flipped)))

        return LazyVolume(shape, read)


Voxels = Array | LazyVolume


def in_chunks(volume: Voxels) -> Iterator[Floats]:
    """Yield all the slices of a volume, a few at a time."""
    for slices in split_range(volume.shape[0], chunk_pixels() // 4 // math.prod(volume.shape[1:])):
        yield as_floats(volume[slices])


def cropped(volume: Voxels, part: Box) -> LazyVolume:
    """One box of a volume."""

    def read(box: Box) -> Array:
        return volume[
            tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(part, box, strict=True))
        ]

    return LazyVolume(tuple(span.stop - span.start for span in part), read)


def binned(volume: Voxels, factors: tuple[int, int, int]) -> LazyVolume:
    """The means of a volume's blocks of these many voxels. A remainder at the far faces is dropped."""

    def read(box: Box) -> Array:
        means = np.empty([span.stop - span.start for span in box], np.float32)
        fine = [slice(span.start * n, span.stop * n) for span, n in zip(box, factors, strict=True)]
        block = math.prod(means.shape[1:]) * math.prod(factors)
        for slices in split_range(len(means), chunk_pixels() // 4 // max(block, 1)):
            first, stop = (fine[0].start + end * factors[0] for end in (slices.start, slices.stop))
            values = volume[slice(first, stop), *fine[1:]]
            for axis, factor in enumerate(factors):
                parts = (
                    values[(slice(None),) * axis + (slice(start, None, factor),)] for start in range(factor)
                )
                values = np.asarray(sum(parts))
            means[slices] = values / math.prod(factors)
        return means

    return LazyVolume(tuple(length // n for length, n in zip(volume.shape, factors, strict=True)), read)
