"""Which voxels are the unknowns of a solve, and which detector rows are its data.

Least squares piles whatever lies outside its grid into the border voxels. So the solve runs on a grid with
a margin, which grows to the object's full reach where FDK cannot be trusted: past the edge of the field of
view. Whatever else the rays cross is the surroundings, taken from FDK and subtracted from the data.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.recon.analytic.shadow import only_air_beyond, sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import integral_reader
from cbct_mbir.recon.measurements import rows_for_method
from cbct_mbir.recon.support.field_of_view import (
    Span,
    detector_heights_mm,
    field_of_view_mm,
    heights_crossed_mm,
    rows_seeing,
    voxels_between,
)
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan

GRID_MARGIN = 6  # in voxels or pixels, whichever are larger: room for the border's errors to die away
OVERLAP = 6  # in the same unit: how far a slab's solve reaches past its slices, besides the rays' rise
NEAREST_TO_SOURCE = 0.9  # a share of the orbit's radius; nearer the source, a footprint grows without bound


@dataclass(frozen=True, kw_only=True)
class Support:
    """The voxels and detector rows that take part in a solve."""

    working: Grid  # the unknowns
    surroundings: Grid | None  # all that the rays cross; it contains the working grid
    radius_mm: float  # nothing lies further from the axis
    rows: slice


def exact_support(scanner: Scanner, requested: Grid) -> Support:
    """The support for equation 12 as it stands: the requested grid with no margin, and all the rows."""
    return Support(working=requested, surroundings=None, radius_mm=math.inf, rows=slice(0, scanner.shape[0]))


def margins_mm(scanner: Scanner, grid: Grid) -> list[float]:
    """The margins by which a solve reaches past this grid, along z, y and x."""
    axial, transaxial = scanner.pixel_at_axis_mm
    return [
        GRID_MARGIN * max(sizes) for sizes in zip(grid.voxel_mm, (axial, transaxial, transaxial), strict=True)
    ]


def extended_support(
    scanner: Scanner, visible: Grid, overhang: Truncation, *, encloses_object: bool = False
) -> Support:
    """The support for these voxels: a working grid with margins, its surroundings, and the rows that see it.

    With `encloses_object`, the grid is known to enclose the object sideways, and the air around it is left
    out. With few views, unknowns there would soak up fine detail.
    """
    axial, transaxial = scanner.pixel_at_axis_mm
    pixel, voxel = (axial, transaxial, transaxial), visible.voxel_mm
    margins = margins_mm(scanner, visible)
    limit = max(NEAREST_TO_SOURCE * scanner.least_depth_mm, scanner.field_radius_mm)

    def radius_mm(columns: int) -> float:
        edge_mm = float(np.abs(scanner.columns_mm).max()) + (columns + 0.5) * scanner.pixel_mm[1]
        return min(scanner.ray_offset_mm(edge_mm) + max(margins[1:]), limit)

    def crossed(rays: Scanner, radius: float) -> tuple[Span, Span, Span]:
        return (heights_crossed_mm(rays, radius), (-radius, radius), (-radius, radius))

    # The outer parts of a very wide object belong to the surroundings, since the frames say too little of
    # them.
    radius, outermost = radius_mm(overhang.columns), radius_mm(overhang.columns + overhang.further)
    field, reach = field_of_view_mm(scanner), crossed(scanner, radius)
    (bottom, top), shrink = field[0], scanner.field_radius_mm / scanner.source_to_axis_mm
    below, above = (abs(height) * shrink for height in detector_heights_mm(scanner))
    wander = scanner.wander_pixels[0] * axial
    trusted = ((bottom + below + wander, top - above - wander), *field[1:])
    # The surroundings need no finer voxels than the pixels. Whole multiples keep the two grids aligned.
    factors = [max(int(p / v + 0.25), 1) for p, v in zip(pixel, voxel, strict=True)]
    axes = (1, 2) if scanner.is_fan_beam else (0, 1, 2)

    first, stop = [0, 0, 0], [1, 1, 1]
    for axis in axes:
        low, high = visible.bounds_mm(axis)
        low = reach[axis][0] if low - margins[axis] < trusted[axis][0] else low - margins[axis]
        high = reach[axis][1] if high + margins[axis] > trusted[axis][1] else high + margins[axis]
        a, b = voxels_between(visible, axis, (low - voxel[axis] / 2, high + voxel[axis] / 2))
        a, b = min(a, 0), max(b, visible.shape[axis])
        count = factors[axis] * fft.next_fast_len(math.ceil((b - a) / factors[axis]))
        first[axis] = a - (count - (b - a)) // 2
        stop[axis] = first[axis] + count
    working = visible.window(tuple(first), tuple(stop))
    rows = rows_seeing(scanner, working, radius)

    if scanner.is_fan_beam:
        factors[0] = 1
    nz, ny, nx = (count // factor for count, factor in zip(working.shape, factors, strict=True))
    dz, dy, dx = (size * factor for size, factor in zip(voxel, factors, strict=True))
    coarse = Grid(shape=(nz, ny, nx), voxel_mm=(dz, dy, dx), center_mm=working.center_mm)
    first, stop = [0, 0, 0], list(coarse.shape)
    for axis in axes:
        if axis and encloses_object:
            continue
        low, high = crossed(scanner.select_rows(rows), outermost)[axis]
        half = coarse.voxel_mm[axis] / 2
        a, b = voxels_between(coarse, axis, (low - half, high + half))
        first[axis], stop[axis] = min(a, 0), max(b, coarse.shape[axis])
    surroundings = coarse.window(tuple(first), tuple(stop))
    needed = surroundings.shape != coarse.shape
    return Support(
        working=working, surroundings=surroundings if needed else None, radius_mm=outermost, rows=rows
    )


def overlapped(scanner: Scanner, visible: Grid, slices: slice) -> Grid:
    """The grid of these slices plus the overlap that their solve needs, so that slabs meet without a seam.

    Slanted rays tie a slice to others, as far as they rise between the axis and the rim.
    """
    height, nearness = visible.voxel_mm[0], scanner.field_radius_mm / scanner.source_to_axis_mm
    least = OVERLAP * max(height, scanner.pixel_at_axis_mm[0])
    rises = (nearness * abs(face - scanner.height_mm) for face in visible.slices(slices).bounds_mm(0))
    below, above = (math.ceil((least + rise * (not scanner.is_helical)) / height) for rise in rises)
    return visible.slices(slice(max(slices.start - below, 0), min(slices.stop + above, visible.shape[0])))


@dataclass(frozen=True)
class ObjectExtent:
    """How wide the object is, judged from its shadow in a few views."""

    truncation: Truncation
    is_enclosed: bool  # whether the grid encloses the object sideways

    @classmethod
    def of(cls, scan: Scan, visible: Grid, ranks: Communicator) -> "ObjectExtent":
        """Measure the object's extent in the detector rows that see this grid."""
        seen = rows_for_method(scan, rows_seeing(scan.scanner, visible, scan.scanner.field_radius_mm))
        profiles = sample_profiles(seen.scanner, integral_reader(seen), ranks)
        inscribed = min(min(-low, high) for low, high in map(visible.bounds_mm, (1, 2)))
        is_enclosed = inscribed > 0 and only_air_beyond(seen.scanner, profiles, inscribed)
        return cls(Truncation.measure(seen.scanner, profiles), is_enclosed)

    def support(self, scanner: Scanner, visible: Grid) -> Support:
        """The support that a solve needs to reconstruct these voxels of this object."""
        return extended_support(scanner, visible, self.truncation, encloses_object=self.is_enclosed)


def find_support(scan: Scan, requested: Grid, visible: Grid, extent: ObjectExtent) -> Support:
    """The support that the scan's config asks for: extended, or exactly the requested grid."""
    if scan.config.reconstruction.extend_grid:
        return extent.support(scan.scanner, visible)
    return exact_support(scan.scanner, requested)
