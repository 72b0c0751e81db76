"""Writing formats that store one run of numbers, as [z, y, x], after a header and perhaps before a tail.

Such a format supplies only the bytes around the values. So the values can be written a slab at a time, and
the header last.
"""

import io
import math
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Self

import numpy as np

from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.volumes.volume import StoredVolume

# `lay_out(file, volume, padding)` writes all but the values, and returns their byte offset. A header that
# holds the record is made `padding` bytes longer than it needs; `padding` is a multiple of 16.
LayOut = Callable[[Any, StoredVolume, int], int]


@dataclass(eq=False)
class _SparseFile(io.RawIOBase):
    """An in-memory file that stores only the pieces written to it, so that gaps take no memory."""

    pieces: list[tuple[int, bytes]] = field(default_factory=list)
    position: int = 0
    size: int = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def truncate(self, size: int | None = None, /) -> int:
        self.size = self.position if size is None else size
        return self.size

    def write(self, data: Any, /) -> int:
        self.pieces.append((self.position, piece := bytes(data)))
        self.size = max(self.size, self.seek(len(piece), os.SEEK_CUR))
        return len(piece)

    def between(self, start: int, stop: int) -> bytes:
        """The bytes from `start` to `stop`, with zeros in the gaps."""
        result = bytearray(max(stop - start, 0))
        for place, piece in self.pieces:
            if (first := max(place, start)) < (last := min(place + len(piece), stop)):
                result[first - start : last - start] = piece[first - place : last - place]
        return bytes(result)

    def readinto(self, buffer: Any, /) -> int:
        data = self.between(self.position, min(self.position + len(buffer), self.size))
        buffer[: len(data)] = data
        self.seek(len(data), os.SEEK_CUR)
        return len(data)


@dataclass(frozen=True)
class Envelope:
    """The bytes of a file before and after its values."""

    head: bytes
    tail: bytes

    @classmethod
    def of(cls, lay_out: LayOut, volume: StoredVolume, padding: int = 0) -> Self:
        """The envelope that `lay_out` writes for this volume. Does not read the volume's values."""
        file = _SparseFile()
        start = lay_out(file, volume, padding)
        size = np.dtype(volume.encoding.dtype).itemsize * math.prod(volume.grid.shape)
        return cls(file.between(0, start), file.between(start + size, file.size))

    def write_with(self, volume: StoredVolume, file: IO[bytes] | io.BufferedIOBase) -> None:
        """Write the whole file in order: head, values and tail."""
        file.write(self.head)
        for plane in volume.stored_slices():
            file.write(plane.data.cast("B"))
        file.write(self.tail)


def write_raw(path: Path, volume: StoredVolume, lay_out: LayOut) -> None:
    """Write the file whole, or not at all."""
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        Envelope.of(lay_out, volume).write_with(volume, file)
