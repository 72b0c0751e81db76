"""Where the source and the detector are in each view. Points are (x, y, z) here, in mm."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.runtime.arrays import Array, Doubles

UP = np.array([0.0, 0.0, 1.0])


def dot(a: Array, b: Array) -> Doubles:
    """The dot product along the last axis."""
    return np.asarray(np.sum(a * b, axis=-1))


def length(vectors: Array) -> Doubles:
    """The Euclidean length along the last axis."""
    return np.asarray(np.linalg.norm(vectors, axis=-1))


def unit(vectors: Array) -> Doubles:
    """The vectors scaled to length 1 along the last axis. A zero vector stays zero."""
    return np.asarray(vectors / np.maximum(length(vectors), 1e-300)[..., None])


class Vectors(NamedTuple):
    """The source and detector of every view, as a config gives them. Each field is [view, 3].

    `centre` is the middle of the detector. The steps lead from one column, or row, to the next.
    """

    source: Doubles
    centre: Doubles
    column_step: Doubles
    row_step: Doubles

    @classmethod
    def of(cls, table: ArrayLike) -> "Vectors":
        """Make the vectors from a table with 12 numbers for each view."""
        return cls(*np.moveaxis(np.reshape(np.asarray(table, float), (-1, 4, 3)), 1, 0))

    def table(self) -> Doubles:
        """The vectors as a table with 12 numbers for each view."""
        return np.concatenate(self, axis=1)

    @property
    def normal(self) -> Doubles:
        """The detector's unit normal in each view, pointing away from the source."""
        normal = unit(np.cross(self.column_step, self.row_step))
        return np.asarray(normal * np.sign(dot(normal, self.centre - self.source))[:, None])

    @property
    def is_mirrored(self) -> bool:
        """Whether the frames are mirror images of what the source sees."""
        return bool(np.median(dot(np.cross(self.column_step, self.row_step), self.centre - self.source)) < 0)

    def rays(self, shape: tuple[int, int]) -> Doubles:
        """Matrices [view, 3, 3] that map a pixel's (column, row, 1) to its ray from the source.

        `shape` is the frames' (rows, columns).
        """
        first = self.centre - (shape[1] - 1) / 2 * self.column_step - (shape[0] - 1) / 2 * self.row_step
        return np.stack([self.column_step, self.row_step, first - self.source], axis=2)

    def landings(self, points: Array, shape: tuple[int, int]) -> Doubles:
        """Project points onto the detector, giving [view, point, (row, column)].

        `points` is [point, 3] or [view, point, 3], and `shape` is the frames' (rows, columns).
        """
        scaled = (points - self.source[:, None]) @ np.linalg.inv(self.rays(shape)).swapaxes(1, 2)
        return np.asarray(scaled[..., 1::-1] / scaled[..., 2:])

    def shifted(self, pixels: Array) -> "Vectors":
        """Move each detector so that its image is displaced by that view's [rows, columns] in `pixels`."""
        return self._replace(
            centre=self.centre - pixels[:, :1] * self.row_step - pixels[:, 1:] * self.column_step
        )


class Poses:
    """The source and detector of every view, in a form that cropping, padding and binning do not change.

    It is a frozen table [view, 4, 3] of: the source; the detector's point at the scanner's `central_row` and
    `axis_column`; and the column step and the row step, each divided by its pitch.
    """

    def __init__(self, values: ArrayLike) -> None:
        self.values = np.array(values, float)
        self.values.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poses) and np.array_equal(self.values, other.values)

    def __hash__(self) -> int:
        return hash(self.values.tobytes())
