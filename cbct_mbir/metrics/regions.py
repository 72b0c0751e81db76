"""Regions of a volume, specified in mm."""

import numpy as np
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.lazy_volume import Voxels

Point = tuple[float, float, float]


def finite(values: Array) -> Array:
    """Return the values unchanged, or refuse them if any is NaN or infinite."""
    if not np.isfinite(values).all():
        raise InputError("The volume holds NaN or infinite values in the region to be measured.")
    return values


def check_centre(grid: Grid, center_mm: Point) -> None:
    """Refuse a centre that lies outside the grid."""
    for axis, name in enumerate("zyx"):
        low, high = grid.bounds_mm(axis)
        if not low - 1e-6 <= center_mm[axis] <= high + 1e-6 and grid.shape[axis] > 1:
            raise InputError(
                f"--center-mm has {name} = {center_mm[axis]:g}, but the volume spans {low:g} to {high:g} mm. "
                "The order is Z Y X."
            )


def crop(volume: Voxels, grid: Grid, center_mm: Point, half_mm: Point) -> tuple[Array, Grid]:
    """The voxels whose centres lie within `half_mm` of the centre; at least the nearest along each axis."""
    check_centre(grid, center_mm)
    first, stop = [], []
    for axis in range(3):
        distance = np.abs(grid.centres_mm(axis) - center_mm[axis])
        near = np.flatnonzero(distance <= half_mm[axis])
        first.append(int(near[0] if near.size else distance.argmin()))
        stop.append(int(near[-1]) + 1 if near.size else first[-1] + 1)
    return finite(volume[*map(slice, first, stop)]), grid.window(tuple(first), tuple(stop))


def distances_in_plane(grid: Grid, center_mm: Point) -> Doubles:
    """Each voxel column's distance from the centre, as [y, x]."""
    return np.hypot(grid.centres_mm(1)[:, None] - center_mm[1], grid.centres_mm(2) - center_mm[2])


def overlap(grid: Grid, other: Grid) -> Grid:
    """The part of `grid` whose voxel centres lie within `other`. Two single slices always overlap in z."""
    first, stop = [], []
    for axis in range(3):
        low, high = other.bounds_mm(axis)
        centres = grid.centres_mm(axis)
        inside = np.flatnonzero(
            (centres >= low) & (centres <= high) | (grid.shape[axis] == other.shape[axis] == 1)
        )
        if not inside.size:
            raise InputError("The volumes do not overlap. Check their centres and voxel sizes.")
        first.append(int(inside[0]))
        stop.append(int(inside[-1]) + 1)
    return grid.window(tuple(first), tuple(stop))


def resample(volume: Voxels, grid: Grid, target: Grid) -> Array:
    """Resample a volume onto `target` by linear interpolation. Where the lattices agree, it only crops."""
    scale = np.divide(target.voxel_mm, grid.voxel_mm)
    offset = np.subtract(target.origin_mm, grid.origin_mm) / grid.voxel_mm
    single = np.array(grid.shape) == 1
    scale[single], offset[single] = 1, 0
    first = np.round(offset).astype(int)
    if np.allclose(scale, 1, atol=1e-6) and np.allclose(offset, first, atol=1e-3):
        return volume[*map(slice, first, first + target.shape)]
    last = np.subtract(grid.shape, 1)
    first, end = (
        np.clip(at, 0, last).astype(int) for at in (offset, offset + scale * np.subtract(target.shape, 1) + 1)
    )
    return ndimage.affine_transform(
        volume[*map(slice, first, end + 1)],
        np.diag(scale),
        offset - first,
        target.shape,
        order=1,
        mode="nearest",
    )
