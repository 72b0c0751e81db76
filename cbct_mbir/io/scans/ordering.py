"""Stacks that are stored in another order than [view, row, column]."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import check_fits, reading
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.memory import release_pages
from cbct_mbir.runtime.rows import ByRows
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config
from cbct_mbir.settings.acquisition import AXES, AxisName
from cbct_mbir.settings.geometry import AngleSteps

log = logging.getLogger(__name__)


def frames_of(array: Any, name: str, axes: tuple[AxisName, ...] = AXES) -> RawScan:
    """Wrap a sliceable array with these `axes` as a scan that is read on demand. A 2D array is one frame."""
    if len(array.shape) not in (2, 3) or array.dtype.kind not in "iuf" or not all(array.shape):
        raise InputError(
            f"{name} is not a stack of frames: that takes a 3D array of real numbers, not {array.dtype} of "
            f"shape {array.shape}."
        )
    if len(array.shape) == 2:
        return frames_of(array[:, :][None], name, ("view", *(axis for axis in axes if axis != "view")))
    order = [axes.index(axis) for axis in AXES]

    def read(views: slice, rows: slice) -> Array:
        wanted = (views, rows, slice(None))
        with reading(name):
            frames = np.array(array[*(wanted[order.index(a)] for a in range(3))].transpose(order), order="C")
        release_pages(array)
        return frames

    count, rows, columns = (array.shape[axis] for axis in order)
    return RawScan(name=name, shape=(count, rows, columns), read=ByRows(read, range(rows)))


def _told_by_angles(shape: tuple[int, ...], contents: ScanContents, config: Config) -> tuple[AxisName, ...]:
    """Infer the axis order: the views lie along the one axis as long as the angles, or else the first."""
    raw, steps = contents.raw, config.geometry.angles_deg
    views = config.geometry.listed_views or (None if raw.angles_deg is None else len(raw.angles_deg))
    if views and shape[0] != views and shape.count(views) == 1:
        axes: list[AxisName] = ["row", "column"]
        axes.insert(shape.index(views), "view")
        log.info(
            "%s is taken as [%s], by the number of angles, unless scan.axes is given.",
            raw.name,
            ", ".join(axes),
        )
        return tuple(axes)
    if isinstance(steps, AngleSteps) and steps.step:
        fits = [0 <= length - steps.views_in_a_turn <= 1 for length in shape]
        if any(fits) and not fits[0]:
            warn(
                "%s has shape %s, and its first axis is taken for the views, though another would make a "
                "turn. If that is wrong, set scan.axes.",
                raw.name,
                shape,
            )
    return AXES


def in_view_order(contents: ScanContents, config: Config) -> RawScan:
    """The frames as [view, row, column], following `scan.axes` or else the number of angles."""
    raw, array, axes = contents.raw, contents.array, config.scan.axes
    if contents.is_ordered:
        return raw
    if array is not None and len(array.shape) == 3:
        ordered = frames_of(array, raw.name, axes or _told_by_angles(array.shape, contents, config))
        return replace(raw, shape=ordered.shape, read=ordered.read)
    if axes is None or axes == AXES:
        return raw
    if axes[0] == "view":
        return raw.rearranged(lambda frames: np.swapaxes(frames, -1, -2))
    # Each file or page is a sinogram, so every one is needed for any view.
    check_fits(raw.name, raw.shape[0] * raw.read(slice(0, 1)).nbytes * 2)
    ordered = frames_of(raw.read(slice(0, raw.shape[0])), raw.name, axes)
    return replace(raw, shape=ordered.shape, read=ordered.read, places=None)
