"""Sinks, which receive a reconstruction's slabs as they are made."""

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.recon.slab import Record, Slab
from cbct_mbir.runtime.arrays import Floats


class Sink:
    """Receives a volume slab by slab. This base class keeps only the records, for the ranks other than 0."""

    def __init__(self) -> None:
        self.records: list[Record] = []  # lowest first, with those of a run that is being resumed

    def begin_slab(self, slab: Slab) -> None:
        """Prepare for a slab's slices."""

    def write(self, first: int, slices: Floats) -> None:
        """Take some slices of the requested grid, from this index on."""

    def end_slab(self, slab: Slab) -> None:
        """Note that all of a slab's slices are written."""
        self.records.append(slab.record)


class MemorySink(Sink):
    """Fills an array [z, y, x]."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.volume = np.zeros(grid.shape, np.float32)

    def write(self, first: int, slices: Floats) -> None:
        self.volume[first : first + len(slices)] = slices
