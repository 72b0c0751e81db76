"""Resamples frames between two flat detectors that share a source. A homography maps one to the other."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import UP, Vectors, dot, length, unit
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.threads import thread_count

LEVEL_PIXELS = 1e-4  # a detector counts as upright if its corners are within this many pixels of it
TAP_REACH = 2  # how many pixels the cubic interpolation reaches on each side


@singledispatch
def warped(
    frames: Floats,
    matrices: Array,
    shape: tuple[int, int],
    *,
    repeats_rows: bool = False,
    repeats_columns: bool = False,
) -> Floats:
    """Resample each frame through its 3 x 3 homography, by cubic interpolation, to frames of this shape.

    Each matrix maps (column, row, 1) of the result to a position in `frames`. Beyond their edges the frames
    are zero, unless `repeats_rows` or `repeats_columns` repeats the edge.
    """
    result = np.empty((len(frames), *shape), np.float32)
    _cpu.warp(as_floats(matrices), as_floats(frames), result, repeats_rows, repeats_columns, thread_count())
    return result


@singledispatch
def warped_adjoint(frames: Floats, matrices: Array, shape: tuple[int, int]) -> Floats:
    """Apply the transpose of `warped`, with no edges repeated. `shape` is that of `warped`'s input frames."""
    result = np.empty((len(frames), *shape), np.float32)
    _cpu.warp_adjoint(as_floats(matrices), result, as_floats(frames), thread_count())
    return result


def _stood_up(scanner: Scanner) -> Vectors:
    """The scanner's vectors, with each detector turned about its centre until it is upright."""
    vectors = scanner.vectors
    rightward = unit(np.cross(vectors.normal, UP))
    if scanner.is_fan_beam:  # only the row's direction within the x-y plane matters
        rightward = (
            unit(vectors.column_step * (1 - UP)) * np.sign(dot(vectors.column_step, rightward))[:, None]
        )
    return vectors._replace(
        column_step=rightward * length(vectors.column_step)[:, None],
        row_step=-UP * length(vectors.row_step)[:, None],
    )


def is_upright(scanner: Scanner) -> bool:
    """Whether the detector is upright in every view, as the kernels require.

    Upright means that the row index runs down z, and the column index runs level, to the source's right.
    """
    if scanner.poses is None:
        return True
    real, upright = scanner.vectors, _stood_up(scanner)
    if scanner.is_fan_beam:
        return bool((dot(real.column_step, upright.column_step) > 0).all())
    apart = max(length(a - b).max() for a, b in zip(real[2:], upright[2:], strict=True))
    return bool(apart * max(scanner.shape) < LEVEL_PIXELS * min(scanner.pixel_mm))


def upright_twin(scanner: Scanner) -> tuple[Scanner, Array]:
    """Make the scanner's twin, whose upright detector covers the real one in every view.

    Also returns each view's homography from the real pixels to the twin's.
    """
    (rows, columns), upright = scanner.shape, _stood_up(scanner)
    if scanner.is_fan_beam:  # a single row that is not upright can only be mirrored
        return scanner.with_vectors(upright), np.tile(
            [[-1.0, 0, columns - 1], [0, 1, 0], [0, 0, 1]], (scanner.views, 1, 1)
        )
    rays = scanner.vectors.rays(scanner.shape)
    corners = rays @ np.array([[0, 0, columns - 1, columns - 1], [0, rows - 1, 0, rows - 1], [1, 1, 1, 1]])
    places = upright.landings(corners.swapaxes(1, 2) + upright.source[:, None], scanner.shape)
    # Shift by whole pixels, so that the two pixel grids meet in the middle and no view depends on the others.
    first = np.floor(places.min(axis=1)) - TAP_REACH
    shape = np.ceil(places.max(axis=1) - first).max(axis=0).astype(int) + 1 + TAP_REACH
    moved = upright.shifted(-(first + (shape - scanner.shape) / 2))
    twin = replace(scanner, shape=(int(shape[0]), int(shape[1]))).with_vectors(moved)
    return twin, np.linalg.inv(moved.rays(twin.shape)) @ rays
