"""An output that is written a slab at a time, and takes its name only when it is whole."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import may_replace, put_in_place
from cbct_mbir.io.claim import check_claim
from cbct_mbir.io.volumes import lay_out_of, volume_format, write_volume
from cbct_mbir.io.volumes.raw import Envelope
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Floats
from cbct_mbir.runtime.lazy_volume import LazyVolume
from cbct_mbir.settings import OutputSettings

SPARE_BYTES, BYTES_AN_ITERATION = 1024, 128  # spare room in the header, since the record grows
MOST_SPARE_ITERATIONS = 1000


class GrowingVolume:
    """A volume that is written a slab at a time to the working file `path`, from byte `start` on.

    Slices that are never written are zero. Where the format allows, that file gets a header and becomes the
    output. Otherwise its values are copied to the output.
    """

    def __init__(
        self,
        output: Path,
        folder_format: str | None,
        grid: Grid,
        settings: OutputSettings,
        path: Path,
        start: int = 0,
    ) -> None:
        self.output, self.folder_format, self.grid = output, folder_format, grid
        self.path, self.start, self.lay_out = path, start, lay_out_of(output, folder_format, settings)

    @property
    def end(self) -> int:
        """The byte after the last value."""
        return self.start + FLOAT_BYTES * math.prod(self.grid.shape)

    @contextmanager
    def _opened(self, mode: str = "r+b") -> Iterator[BinaryIO]:
        check_claim()
        try:
            with self.path.open(mode) as file:
                yield file  # type: ignore[misc]
        except OSError as error:
            raise InputError(f"{self.output} could not be written: {error.strerror or error}.") from error

    def _encoded(self, volume: StoredVolume) -> StoredVolume:
        return volume.encoded_for(volume_format(self.output, self.folder_format).CAPACITY)

    def begin(self, so_far: StoredVolume, iterations: int) -> None:
        """Create the file, with header room for the record of `so_far` plus `iterations` of history."""
        spare = SPARE_BYTES + BYTES_AN_ITERATION * min(iterations, MOST_SPARE_ITERATIONS)
        self.start = len(Envelope.of(self.lay_out, self._encoded(so_far), spare).head) if self.lay_out else 0
        with self._opened("wb") as file:
            file.truncate(self.end)

    def write(self, first: int, slices: Floats) -> None:
        """Write these slices, starting at slice index `first`."""
        with self._opened() as file:
            file.seek(self.start + first * slices[0].nbytes)
            file.write(slices.astype("<f4", copy=False).data.cast("B"))

    def sync(self) -> None:
        """Return once all that was written is on the disk."""
        with self._opened() as file:
            os.fsync(file.fileno())

    def _fitting_envelope(self, volume: StoredVolume) -> Envelope | None:
        if not self.lay_out:
            return None
        volume = self._encoded(volume)
        if (spare := self.start - len(Envelope.of(self.lay_out, volume).head)) < 0:
            return None
        envelope = Envelope.of(self.lay_out, volume, spare)
        return envelope if len(envelope.head) == self.start else None

    def finish(self, described: StoredVolume) -> None:
        """Turn the working file into the output, with the grid and record of `described`.

        The values are copied if the format needs that, or if the record outgrew its room in the header.
        """
        if not (envelope := self._fitting_envelope(described)):
            values = LazyVolume.of(np.memmap(self.path, "<f4", "r", self.start, self.grid.shape))
            write_volume(self.output, self.folder_format, replace(described, values=values))
            self.path.unlink()
            return
        with self._opened() as file:
            file.write(envelope.head)
            file.seek(self.end)
            file.write(envelope.tail)
            file.truncate()
            file.flush()
            os.fsync(file.fileno())
            put_in_place(self.path, self.output.resolve(), replaces=may_replace())
