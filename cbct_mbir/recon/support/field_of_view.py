"""The field of view: the grid that a job asks for, the part of it that is seen, and the rows that see it."""

import math

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector.bundles import BUNDLE_REACH
from cbct_mbir.settings import VolumeSettings
from cbct_mbir.settings.base import triple

Span = tuple[float, float]


def detector_heights_mm(scanner: Scanner) -> Span:
    """The detector's lower and upper edge above the source, scaled to the axis."""
    half = scanner.pixel_mm[0] / 2
    rows = scanner.rows_mm
    return (float(rows[-1] - half) / scanner.magnification, float(rows[0] + half) / scanner.magnification)


def scaled_span(span: Span, low_scale: float, high_scale: float) -> Span:
    """The span that covers `span` scaled by any factor between the two."""
    return (min(span[0] * low_scale, span[0] * high_scale), max(span[1] * low_scale, span[1] * high_scale))


def field_of_view_mm(scanner: Scanner) -> tuple[Span, Span, Span]:
    """The box around the field of view, as spans of z, y and x."""
    across = (-scanner.field_radius_mm, scanner.field_radius_mm)
    (bottom, top), (lowest, highest) = detector_heights_mm(scanner), scanner.source_heights_mm
    # At each end of a helix, a slice is complete once the source has turned by half a turn and the fan.
    fan = 2 * math.asin(scanner.field_radius_mm / scanner.source_to_axis_mm)
    lead = min(abs(scanner.feed_mm) * (0.5 + fan / math.tau), highest - lowest, top - bottom)
    return ((lowest + bottom + lead, highest + top - lead), across, across)


def heights_crossed_mm(scanner: Scanner, radius_mm: float) -> Span:
    """The span of z that the rays cross within this distance of the axis."""
    (bottom, top), nearness = detector_heights_mm(scanner), radius_mm / scanner.source_to_axis_mm
    wander, (lowest, highest) = (
        scanner.wander_pixels[0] * scanner.pixel_at_axis_mm[0],
        scanner.source_heights_mm,
    )
    below, above = scaled_span((bottom - wander, top + wander), 1 - nearness, 1 + nearness)
    return (lowest + below, highest + above)


def requested_grid(scanner: Scanner, volume: VolumeSettings) -> Grid:
    """The grid that the settings ask for. By default, the field of view in voxels of a pixel at the axis."""
    axial, transaxial = scanner.pixel_at_axis_mm
    voxel = triple(volume.voxel_mm or (transaxial if scanner.is_fan_beam else axial, transaxial, transaxial))
    field = field_of_view_mm(scanner)
    center = volume.center_mm or (0.0 if volume.shape else sum(field[0]) / 2, 0.0, 0.0)
    nz, ny, nx = volume.shape or (
        max(round((b - a) / size), 1) for (a, b), size in zip(field, voxel, strict=True)
    )
    if scanner.is_fan_beam and volume.shape and nz != 1:
        raise InputError(
            f"A one-row scan gives one slice, but volume.shape asks for {nz}. Use [1, {ny}, {nx}]."
        )
    return Grid(shape=(1 if scanner.is_fan_beam else nz, ny, nx), voxel_mm=voxel, center_mm=center)


def voxels_between(grid: Grid, axis: int, span: Span) -> tuple[int, int]:
    """The first and stop index of the voxels whose centres lie in the span. They may lie outside the grid."""
    low, high = ((end - grid.origin_mm[axis]) / grid.voxel_mm[axis] for end in span)
    return (math.ceil(low - 1e-6), math.floor(high + 1e-6) + 1)


def visible_grid(scanner: Scanner, requested: Grid) -> Grid:
    """The part of the requested grid that lies in the box around the field of view."""
    field = field_of_view_mm(scanner)
    ranges = [voxels_between(requested, axis, field[axis]) for axis in range(3)]
    if scanner.is_fan_beam:
        ranges[0] = (0, 1)
    first = tuple(max(low, 0) for low, _ in ranges)
    stop = tuple(min(high, count) for (_, high), count in zip(ranges, requested.shape, strict=True))
    if all(a < b for a, b in zip(first, stop, strict=True)):
        visible = requested.window(first, stop)
        if visible.radius_range_mm[0] <= scanner.field_radius_mm:
            return visible
    raise InputError(
        f"The volume lies outside the field of view, which reaches {scanner.field_radius_mm:.4g} mm from the "
        f"axis and from z = {field[0][0]:.4g} to {field[0][1]:.4g} mm. Check volume.center_mm and "
        "geometry.central_row."
    )


def with_visible_margins(scanner: Scanner, grid: Grid, margins: tuple[int, ...]) -> Grid:
    """The grid grown by these voxels (z, y, x) at each side, as far as the box around the field of view."""
    first, stop = [0, 0, 0], list(grid.shape)
    for axis, span in list(enumerate(field_of_view_mm(scanner)))[scanner.is_fan_beam :]:
        low, high = voxels_between(grid, axis, span)
        first[axis] -= min(max(-low, 0), margins[axis])
        stop[axis] += min(max(high - grid.shape[axis], 0), margins[axis])
    return grid.window(tuple(first), tuple(stop))


def row_range(scanner: Scanner, grid: Grid, radius_mm: float) -> tuple[int, int]:
    """The first and stop row onto which the grid projects in any view. They may lie outside the detector.

    A fan-beam or helical scan gets exactly the detector's rows.
    """
    if scanner.is_fan_beam or scanner.is_helical:
        return (0, scanner.shape[0])
    nearness = min(radius_mm, grid.radius_range_mm[1]) / scanner.source_to_axis_mm
    bottom, top = (height - scanner.height_mm for height in grid.bounds_mm(0))
    low, high = scaled_span((bottom, top), 1 / (1 + nearness), 1 / (1 - nearness))
    pitch, wander = scanner.pixel_at_axis_mm[0], scanner.wander_pixels[0]
    return (
        math.floor(scanner.central_row - high / pitch - wander),
        math.ceil(scanner.central_row - low / pitch + wander) + 1,
    )


def rows_for_fdk(scanner: Scanner, grid: Grid, radius_mm: float) -> slice:
    """The detector rows from which FDK makes this grid just as it would from all of them."""
    nz, ny, nx = grid.shape
    return rows_seeing(scanner, grid.window((-BUNDLE_REACH, 0, 0), (nz + BUNDLE_REACH, ny, nx)), radius_mm)


def rows_seeing(scanner: Scanner, grid: Grid, radius_mm: float) -> slice:
    """The detector rows that see the grid. A cone-beam scan keeps at least two, to stay cone-beam."""
    rows = scanner.shape[0]
    first, stop = row_range(scanner, grid, radius_mm)
    first = max(min(first, rows - 2), 0)
    return slice(first, min(max(stop, first + 2), rows))
