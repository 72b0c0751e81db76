"""Stacks of frames of which some rows can be read without the rest."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.runtime.arrays import Array

Reader = Callable[[slice], Array]  # from views to [view, row, column]


@dataclass(frozen=True)
class ByRows:
    """A `Reader` of these `rows`. `read` takes views and rows."""

    read: Callable[[slice, slice], Array]
    rows: range

    def __call__(self, views: slice) -> Array:
        return self.read(views, slice(self.rows.start, self.rows.stop))


def only_rows(read: Reader, rows: slice) -> Reader:
    """A reader of some of the rows. It reads no others, if that can be helped."""
    if isinstance(read, ByRows):
        return replace(read, rows=read.rows[rows])
    return lambda views: np.ascontiguousarray(read(views)[:, rows])
