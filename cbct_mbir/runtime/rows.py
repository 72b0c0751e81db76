"""Readers of frames that can read some detector rows without the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.runtime.arrays import Array

Reader = Callable[[slice], Array]  # from views to [view, row, column]


@dataclass(frozen=True)
class ByRows:
    """A `Reader` that reads only these detector `rows`. `read` takes a slice of views and a slice of rows."""

    read: Callable[[slice, slice], Array]
    rows: range

    def __call__(self, views: slice) -> Array:
        return self.read(views, slice(self.rows.start, self.rows.stop))


def only_rows(read: Reader, rows: slice) -> Reader:
    """Restrict a reader to some of its rows. A `ByRows` skips the others; any other reads and drops them."""
    if isinstance(read, ByRows):
        return replace(read, rows=read.rows[rows])
    return lambda views: np.ascontiguousarray(read(views)[:, rows])
