"""Which voxels and detector rows a job needs.

Least squares piles whatever lies outside its grid into the border voxels. So the solve runs on a grid with
a margin, which grows to the object's full reach where FDK cannot be trusted: past the edge of the field of
view. Whatever else the rays cross is the surroundings, taken from FDK and subtracted from the data.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.settings import VolumeSettings
from cbct_mbir.settings.base import triple

MARGIN = 6  # voxels or pixels, whichever are larger
NEAREST_TO_SOURCE = 0.9  # of the orbit's radius

Span = tuple[float, float]


def _heights_mm(scanner: Scanner) -> Span:
    """The detector's lower and upper edge, scaled to the axis."""
    half = scanner.pixel_mm[0] / 2
    rows = scanner.rows_mm
    return (float(rows[-1] - half) / scanner.magnification, float(rows[0] + half) / scanner.magnification)


def _spread(span: Span, low_scale: float, high_scale: float) -> Span:
    """All that a span covers when scaled by anything between the two factors."""
    return (min(span[0] * low_scale, span[0] * high_scale), max(span[1] * low_scale, span[1] * high_scale))


def _field(scanner: Scanner) -> tuple[Span, Span, Span]:
    across = (-scanner.field_radius_mm, scanner.field_radius_mm)
    return (_heights_mm(scanner), across, across)


def requested_grid(scanner: Scanner, volume: VolumeSettings) -> Grid:
    """The grid that the settings ask for; by default, the field of view at the pixel's size there."""
    axial, transaxial = scanner.pixel_at_axis_mm
    voxel = triple(volume.voxel_mm or (transaxial if scanner.is_fan_beam else axial, transaxial, transaxial))
    field = _field(scanner)
    center = volume.center_mm or (0.0 if volume.shape else sum(field[0]) / 2, 0.0, 0.0)
    nz, ny, nx = volume.shape or (
        max(round((b - a) / size), 1) for (a, b), size in zip(field, voxel, strict=True)
    )
    if scanner.is_fan_beam and volume.shape and nz != 1:
        raise InputError(
            f"A one-row scan gives one slice, but volume.shape asks for {nz}. Use [1, {ny}, {nx}]."
        )
    return Grid(shape=(1 if scanner.is_fan_beam else nz, ny, nx), voxel_mm=voxel, center_mm=center)


def _voxels_between(grid: Grid, axis: int, span: Span) -> tuple[int, int]:
    """Indices, on the grid's lattice, of the voxels whose centres lie in the span."""
    low, high = ((end - grid.origin_mm[axis]) / grid.voxel_mm[axis] for end in span)
    return (math.ceil(low - 1e-6), math.floor(high + 1e-6) + 1)


def visible_grid(scanner: Scanner, requested: Grid) -> Grid:
    """The part of the requested grid that lies in the box around the field of view."""
    field = _field(scanner)
    ranges = [_voxels_between(requested, axis, field[axis]) for axis in range(3)]
    if scanner.is_fan_beam:
        ranges[0] = (0, 1)
    first = tuple(max(low, 0) for low, _ in ranges)
    stop = tuple(min(high, count) for (_, high), count in zip(ranges, requested.shape, strict=True))
    if all(a < b for a, b in zip(first, stop, strict=True)):
        visible = requested.window(first, stop)
        if visible.radii_mm().min() <= scanner.field_radius_mm:
            return visible
    raise InputError(
        f"The volume lies outside the field of view, which reaches {scanner.field_radius_mm:.4g} mm from the "
        f"axis and from z = {field[0][0]:.4g} to {field[0][1]:.4g} mm. Check volume.center_mm and "
        "geometry.central_row."
    )


def row_range(scanner: Scanner, grid: Grid, radius_mm: float) -> tuple[int, int]:
    """The rows onto which the grid projects in any view, whether the detector has them or not."""
    if scanner.is_fan_beam:
        return (0, 1)
    nearness = min(radius_mm, float(grid.radii_mm().max())) / scanner.source_to_axis_mm
    low, high = _spread(grid.bounds_mm(0), 1 / (1 + nearness), 1 / (1 - nearness))
    pitch = scanner.pixel_at_axis_mm[0]
    return (math.floor(scanner.central_row - high / pitch), math.ceil(scanner.central_row - low / pitch) + 1)


def rows_seeing(scanner: Scanner, grid: Grid, radius_mm: float) -> slice:
    """Those of them that the detector has; at least two of several, to stay cone-beam."""
    rows = scanner.shape[0]
    first, stop = row_range(scanner, grid, radius_mm)
    first = max(min(first, rows - 2), 0)
    return slice(first, min(max(stop, first + 2), rows))


@dataclass(frozen=True, kw_only=True)
class Support:
    working: Grid  # the unknowns
    surroundings: Grid | None  # all that the rays cross; it contains the working grid
    radius_mm: float  # nothing lies further from the axis
    rows: slice


def exact_support(scanner: Scanner, requested: Grid) -> Support:
    """Equation 12 on the requested grid and no more."""
    return Support(working=requested, surroundings=None, radius_mm=math.inf, rows=slice(0, scanner.shape[0]))


def extended_support(
    scanner: Scanner, visible: Grid, overhang_columns: int, *, encloses_object: bool = False
) -> Support:
    """Where the grid is known to enclose the object sideways, the air around it is left out. With few
    views, unknowns there would soak up fine detail."""
    axial, transaxial = scanner.pixel_at_axis_mm
    pixel, voxel = (axial, transaxial, transaxial), visible.voxel_mm
    margins = [MARGIN * max(sizes) for sizes in zip(voxel, pixel, strict=True)]
    edge_mm = float(np.abs(scanner.columns_mm).max()) + (overhang_columns + 0.5) * scanner.pixel_mm[1]
    limit = max(NEAREST_TO_SOURCE * scanner.source_to_axis_mm, scanner.field_radius_mm)
    radius = min(scanner.ray_offset_mm(edge_mm) + max(margins[1:]), limit)
    nearness = radius / scanner.source_to_axis_mm

    def crossed(rays: Scanner) -> tuple[Span, Span, Span]:
        return (_spread(_heights_mm(rays), 1 - nearness, 1 + nearness), (-radius, radius), (-radius, radius))

    field, reach = _field(scanner), crossed(scanner)
    (bottom, top), shrink = field[0], scanner.field_radius_mm / scanner.source_to_axis_mm
    trusted = ((bottom + abs(bottom) * shrink, top - abs(top) * shrink), *field[1:])
    # The surroundings need no finer voxels than the pixels. Whole multiples keep the two grids aligned.
    factors = [max(int(p / v + 0.25), 1) for p, v in zip(pixel, voxel, strict=True)]
    axes = (1, 2) if scanner.is_fan_beam else (0, 1, 2)

    first, stop = [0, 0, 0], [1, 1, 1]
    for axis in axes:
        low, high = visible.bounds_mm(axis)
        low = reach[axis][0] if low - margins[axis] < trusted[axis][0] else low - margins[axis]
        high = reach[axis][1] if high + margins[axis] > trusted[axis][1] else high + margins[axis]
        a, b = _voxels_between(visible, axis, (low - voxel[axis] / 2, high + voxel[axis] / 2))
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
        low, high = crossed(scanner.select_rows(rows))[axis]
        half = coarse.voxel_mm[axis] / 2
        a, b = _voxels_between(coarse, axis, (low - half, high + half))
        first[axis], stop[axis] = min(a, 0), max(b, coarse.shape[axis])
    surroundings = coarse.window(tuple(first), tuple(stop))
    needed = surroundings.shape != coarse.shape
    return Support(
        working=working, surroundings=surroundings if needed else None, radius_mm=radius, rows=rows
    )
