"""Corrects each reading for the denser of two materials: step 1 of `physics.mixture`."""

from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import MaterialMap
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.mixture import Mixture
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan


def binning_for(scanner: Scanner, voxel_mm: tuple[float, float, float]) -> tuple[int, int]:
    """The binning of rows and columns whose pixels match these voxels. A cone beam keeps two rows."""
    down, across = (max(round(v / p), 1) for v, p in zip(voxel_mm, scanner.pixel_at_axis_mm, strict=False))
    return min(down, max(scanner.shape[0] // 2, 1)), across


def paths_mm(scanner: Scanner, grid: Grid, shares: Floats) -> Floats:
    """Each ray's path through a material that has these shares of the voxels."""
    plan = Plan(scanner=scanner, grid=grid, radius_mm=scanner.field_radius_mm)
    return CpuBackend().projector(plan).forward(shares)


def _unbinned(frames: Floats, axis: int, pixels: range, binning: int) -> Floats:
    """Interpolate binned frames at these pixels, along one axis."""
    places = np.clip((np.array(pixels) + 0.5) / binning - 0.5, 0, frames.shape[axis] - 1)
    below, above = (frames.take(each(places).astype(int), axis) for each in (np.floor, np.ceil))
    return as_floats(below + (above - below) * np.expand_dims(as_floats(places % 1), (1,) * (axis == 1)))


def with_material_map(scan: Scan, found: MaterialMap) -> Scan:
    """The scan with the denser material's hardening taken out of each reading as it is read."""
    mixture, (_, height, width) = Mixture.of(scan.config.scan), scan.scanner.frames_shape
    if mixture is None or not found.shares.any():
        return scan
    down, across = binning_for(scan.scanner, found.grid.voxel_mm)
    coarse = scan.scanner.binned(down, across)

    def read(views: slice, rows: slice) -> Floats:
        frames = only_rows(scan.transmission, rows)(views)
        if not len(frames):
            return frames
        paths = paths_mm(coarse.select_views(views), found.grid, found.shares)

        def corrected(part: slice) -> Floats:
            in_rows = _unbinned(paths[part], 1, range(height)[rows], down)
            return frames[part] * mixture.factors(frames[part], _unbinned(in_rows, 2, range(width), across))

        return fill(frames, corrected)

    return replace(scan, transmission=ByRows(read, range(height)))
