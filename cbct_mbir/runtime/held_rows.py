"""A band of a scan's rows that is kept in memory, so that slices can be made again without reading."""

import threading

import numpy as np

from cbct_mbir.runtime.arrays import FLOAT_BYTES, Floats, as_floats
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.rows import ByRows, Reader, only_rows
from cbct_mbir.runtime.threads import split_range

VIEWS_AT_ONCE = 4


class HeldRows:
    """Keeps as many rows of every view as fit in `most_bytes`. Any other rows are read when asked for.

    Several threads may read at once.
    """

    def __init__(self, source: Reader, shape: tuple[int, int, int], most_bytes: float) -> None:
        self.source, self.shape, self._reading = source, shape, threading.Lock()
        self.most_rows = min(int(most_bytes / (FLOAT_BYTES * shape[0] * shape[2])), shape[1])
        self._drop()

    @property
    def reader(self) -> ByRows:
        """The reader of all the rows, held or not."""
        return ByRows(self._read, range(self.shape[1]))

    def _drop(self) -> None:
        # One value, since another thread may be reading a frame.
        self._held = (0, np.empty((self.shape[0], 0, self.shape[2]), np.float32))

    def _within(self, rows: slice) -> Floats | None:
        first, frames = self._held
        is_held = first <= rows.start and rows.stop <= first + frames.shape[1]
        return frames[:, rows.start - first : rows.stop - first] if is_held else None

    def _from_source(self, views: slice, rows: slice) -> Floats:
        with self._reading:
            return as_floats(only_rows(self.source, rows)(views))

    def _read(self, views: slice, rows: slice) -> Floats:
        held = self._within(rows)
        return self._from_source(views, rows) if held is None else held[views].copy()

    def hold(self, rows: slice, margin: int) -> None:
        """Keep these rows if they fit, and up to `margin` more on each side."""
        views, height, width = self.shape
        if self._within(rows) is not None or rows.stop - rows.start > self.most_rows:
            return
        self._drop()
        count = min(rows.stop - rows.start + 2 * margin, self.most_rows)
        first = min(max((rows.start + rows.stop - count) // 2, 0), height - count)
        frames = np.empty((views, count, width), np.float32)
        with Progress("Loaded views", views) as progress:
            for part in split_range(views, VIEWS_AT_ONCE):
                frames[part] = self._from_source(part, slice(first, first + count))
                progress.advance(part.stop - part.start)
        self._held = (first, frames)
