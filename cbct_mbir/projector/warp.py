"""Between flat detectors that share a source. Their pixels are one homography apart."""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.poses import UP, Vectors, dot, length, unit
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.threads import thread_count

LEVEL_PIXELS = 1e-4  # a detector whose corners are this near to upright is taken to be so
TAP_REACH = 2  # pixels, of the cubic


@singledispatch
def warped(
    frames: Floats,
    matrices: Array,
    shape: tuple[int, int],
    *,
    repeats_rows: bool = False,
    repeats_columns: bool = False,
) -> Floats:
    """Each matrix takes (column, row, 1) of the result to its place in `frames`, which are zero beyond their
    edges unless those are repeated.
    """
    result = np.empty((len(frames), *shape), np.float32)
    _cpu.warp(as_floats(matrices), as_floats(frames), result, repeats_rows, repeats_columns, thread_count())
    return result


@singledispatch
def warped_adjoint(frames: Floats, matrices: Array, shape: tuple[int, int]) -> Floats:
    """The transpose of `warped` with no repeats, back to frames of this shape."""
    result = np.empty((len(frames), *shape), np.float32)
    _cpu.warp_adjoint(as_floats(matrices), result, as_floats(frames), thread_count())
    return result


def _stood_up(scanner: Scanner) -> Vectors:
    """Each detector turned about its centre until its columns run down z, and its rows to the right."""
    vectors = scanner.vectors
    rightward = unit(np.cross(vectors.normal, UP))
    if scanner.is_fan_beam:  # only its shadow on the plane counts
        rightward = (
            unit(vectors.column_step * (1 - UP)) * np.sign(dot(vectors.column_step, rightward))[:, None]
        )
    return vectors._replace(
        column_step=rightward * length(vectors.column_step)[:, None],
        row_step=-UP * length(vectors.row_step)[:, None],
    )


def is_upright(scanner: Scanner) -> bool:
    """Whether the kernels can take this scanner's detector as it is."""
    if scanner.poses is None:
        return True
    real, upright = scanner.vectors, _stood_up(scanner)
    if scanner.is_fan_beam:
        return bool((dot(real.column_step, upright.column_step) > 0).all())
    apart = max(length(a - b).max() for a, b in zip(real[2:], upright[2:], strict=True))
    return bool(apart * max(scanner.shape) < LEVEL_PIXELS * min(scanner.pixel_mm))


def upright_twin(scanner: Scanner) -> tuple[Scanner, Array]:
    """Upright detectors that cover this scanner's, and the matrices from its pixels to theirs."""
    (rows, columns), upright = scanner.shape, _stood_up(scanner)
    if scanner.is_fan_beam:  # then it is only mirrored
        return scanner.with_vectors(upright), np.tile(
            [[-1.0, 0, columns - 1], [0, 1, 0], [0, 0, 1]], (scanner.views, 1, 1)
        )
    rays = scanner.vectors.rays(scanner.shape)
    corners = rays @ np.array([[0, 0, columns - 1, columns - 1], [0, rows - 1, 0, rows - 1], [1, 1, 1, 1]])
    places = upright.landings(corners.swapaxes(1, 2) + upright.source[:, None], scanner.shape)
    # By whole pixels, so that the two lattices meet in the middle, and no view depends on the others.
    first = np.floor(places.min(axis=1)) - TAP_REACH
    shape = np.ceil(places.max(axis=1) - first).max(axis=0).astype(int) + 1 + TAP_REACH
    moved = upright.shifted(-(first + (shape - scanner.shape) / 2))
    twin = replace(scanner, shape=(int(shape[0]), int(shape[1]))).with_vectors(moved)
    return twin, np.linalg.inv(moved.rays(twin.shape)) @ rays
