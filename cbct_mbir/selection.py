"""The part of a scan that is used: its frames cropped and binned, and its views thinned."""

from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings import ScanSettings
from cbct_mbir.settings.base import pair


def block_means(frame: Floats, down: int, across: int) -> Floats:
    """The mean of each block of pixels. A remainder that fills no block is dropped."""
    if down == across == 1:
        return frame
    height, width = frame.shape[0] // down * down, frame.shape[1] // across * across
    rows = frame[:height, :width].reshape(-1, down, width).sum(axis=1)
    return np.asarray(sum(rows[:, offset::across] for offset in range(across)) / np.float32(down * across))


def kept_views(count: int, settings: ScanSettings) -> slice:
    """The stored views, out of `count`, that `scan.views` keeps."""
    first, stop = settings.views or (0, count)
    if not first < stop <= count:
        raise InputError(f"scan.views is [{first}, {stop}], but the scan has views 0 up to {count}.")
    return slice(first, stop)


@dataclass(frozen=True)
class Selection:
    """The rows, columns and views that are kept, and how they are binned."""

    rows: slice
    columns: slice
    binning: tuple[int, int]
    views: range  # of the stored frames

    @classmethod
    def of(cls, shape: tuple[int, int, int], settings: ScanSettings) -> "Selection":
        """The selection from a stack of shape (views, rows, columns), less any remainder of a bin."""
        spans, factors = [], []
        for name, length, factor in zip(("rows", "columns"), shape[1:], pair(settings.binning), strict=True):
            first, stop = getattr(settings, name) or (0, length)
            if not first < stop <= length:
                raise InputError(
                    f"scan.{name} is [{first}, {stop}], but the frames have {name} 0 up to {length}."
                )
            factors.append(min(factor, stop - first))
            spans.append(slice(first, stop - (stop - first) % factors[-1]))
        views = range(shape[0])[kept_views(shape[0], settings)][:: settings.view_step]
        return cls(spans[0], spans[1], (factors[0], factors[1]), views)

    @property
    def pixels_binned(self) -> int:
        """How many stored pixels make one."""
        return self.binning[0] * self.binning[1]

    @property
    def pixels_read(self) -> int:
        """How many stored pixels of a frame are kept."""
        return int((self.rows.stop - self.rows.start) * (self.columns.stop - self.columns.start))

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of a frame, once it is cropped and binned."""
        (down, across), rows, columns = self.binning, self.rows, self.columns
        return (rows.stop - rows.start) // down, (columns.stop - columns.start) // across

    def coarser(self, down: int, across: int) -> "Selection":
        """The same crop, binned further by these factors."""
        return replace(self, binning=(self.binning[0] * down, self.binning[1] * across))

    def scanner(self, stored: Scanner) -> Scanner:
        """The geometry of what is kept."""
        return self.of_frames(stored.select_views(np.array(self.views)))

    def of_frames(self, stored: Scanner) -> Scanner:
        """The geometry of the cropped, binned frames, in all of the scanner's views."""
        kept = stored.select_rows(self.rows)
        shape = (kept.shape[0], self.columns.stop - self.columns.start)
        return replace(kept, shape=shape, axis_column=kept.axis_column - self.columns.start).binned(
            *self.binning
        )

    def stored_column(self, column: float) -> float:
        """Convert a column of the cropped, binned frames to a column of the stored ones."""
        return (column + 0.5) * self.binning[1] - 0.5 + int(self.columns.start)

    def bin(self, frame: Floats) -> Floats:
        """The mean of each group of pixels of a cropped frame."""
        return block_means(frame, *self.binning)
