"""Redundancy weights for FDK, for any set of angles and any position of the axis on the detector.

A ray and its opposite share their weight in proportion to a smooth window on each. This one rule covers short
scans, offset detectors and helices.
"""

import math
from typing import cast

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.runtime.warnings import warn

ARC_TAPER_DEG = 25.0  # at each end of a short scan: the ramp filter turns an abrupt end into streaks
ROW_TAPER = 0.2  # a share of a helix's feed: the height over which one half turn blends into the next


def _rise(fraction: Doubles) -> Doubles:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def _column_taper_mm(coverage: Coverage) -> float:
    """The width over which an offset detector's weight rises from its short side."""
    return 2 * min(coverage.short_mm, coverage.long_mm - coverage.short_mm)


def _window(coverage: Coverage, angles: Doubles, across_mm: Doubles, *, is_helical: bool = False) -> Doubles:
    """A window that is positive where a ray was measured, and falls smoothly to zero where the data end."""
    window = np.ones(np.broadcast_shapes(angles.shape, across_mm.shape))
    if coverage.is_short or is_helical:
        into = angles - coverage.start if is_helical else np.mod(angles - coverage.start, 360)
        window *= _rise(np.minimum(into, coverage.arc - into) / ARC_TAPER_DEG)
    if coverage.is_offset:
        window *= _rise((across_mm * coverage.long_side + coverage.short_mm) / _column_taper_mm(coverage))
    return window


def _fan_deg(scanner: Scanner, across_mm: Doubles) -> Doubles:
    return np.asarray(np.degrees(np.arctan(across_mm / scanner.source_to_detector_mm)))


def _circular_shares(scanner: Scanner, views: slice, across_mm: Doubles) -> Doubles:
    coverage = scanner.coverage
    angles = coverage.angles[views, None]
    own, opposite = (
        _window(coverage, angles, across_mm),
        _window(coverage, angles + 180 - 2 * _fan_deg(scanner, across_mm), -across_mm),
    )
    return np.asarray(np.divide(own, own + opposite, out=np.zeros_like(own), where=own > 0)[:, None])


def _row_window_mm(scanner: Scanner, across_mm: Doubles) -> tuple[Floats, Floats]:
    """Each column's window on a helical scan's rows: its half height and its taper's height, at the axis.

    In a Tam window of an odd number of half turns, a ray's weight is right along its whole length. A ray with
    no opposite needs whole turns, so the window opens to all the rows towards an offset detector's sides.
    """
    coverage, feed, pitch = scanner.coverage, abs(scanner.feed_mm), scanner.pixel_at_axis_mm[0]
    whole = scanner.shape[0] * pitch / 2
    usable = max(whole - scanner.wander_pixels[0] * pitch, min(whole, feed / 3))
    half_turns = max(2 * math.floor((4 * usable / feed - 2 * ROW_TAPER - 1) / 2) + 1, 1)
    half, taper = min(usable, feed * (half_turns / 4 + ROW_TAPER / 2)), ROW_TAPER * feed
    opened = np.zeros_like(across_mm)
    if coverage.is_offset:
        opened = _rise(2 - 2 * (coverage.short_mm - np.abs(across_mm)) / _column_taper_mm(coverage))
    return as_floats(half + (usable - half) * opened), as_floats(taper + (usable - taper) * opened)


def _helical_shares(scanner: Scanner, views: slice, across_mm: Doubles, heights_mm: Floats) -> Floats:
    """Each ray's share of the weight in a helical scan.

    It shares with the rays of other half turns that cross it at its closest approach to the axis.
    """
    coverage, feed = scanner.coverage, scanner.feed_mm
    angles, fan = coverage.angles[views, None], _fan_deg(scanner, across_mm)
    half, taper = (each[:, None] for each in _row_window_mm(scanner, across_mm))
    middle = float(scanner.rows_mm.mean()) / scanner.magnification
    above = heights_mm - as_floats(scanner.steady_heights_mm[views, None, None])
    nearness = as_floats(np.cos(np.radians(fan)) ** -2)[:, None]

    def window(half_turns: int) -> Floats:
        apart, side = 180 * half_turns - 2 * fan * (half_turns % 2), (-1) ** half_turns
        at_the_axis = (above - as_floats(feed / 360 * apart)[:, None]) * nearness
        inside = np.clip((half - np.abs(at_the_axis - middle)) / taper, 0, 1)
        in_the_plane = as_floats(_window(coverage, angles + apart, side * across_mm, is_helical=True))
        return cast(Floats, inside**2 * (3 - 2 * inside) * in_the_plane[:, None])

    most = math.ceil(min(4 * float(half.max()) / abs(feed), coverage.arc / 180))
    own = window(0)
    total = own + sum(window(count) for count in range(-most, most + 1) if count)
    return cast(Floats, own / np.maximum(total, np.float32(1e-30)))


def redundancy_weights(
    scanner: Scanner, views: slice, across_mm: Doubles, heights_mm: Floats | None = None
) -> Floats:
    """Each ray's weight, as [view, row or 1, column]: its view's angular step, shared among redundant rays.

    The step is in radians. `across_mm` is each column's distance from the axis on the detector, for all views
    or for each. A helix needs it for each view, and also `heights_mm`, the z at which each ray passes closest
    to the axis.
    """
    shares = (
        as_floats(_circular_shares(scanner, views, across_mm))
        if heights_mm is None
        else _helical_shares(scanner, views, across_mm, heights_mm)
    )
    return as_floats(scanner.coverage.radians[views, None, None]) * shares


def _arc_seen_deg(scanner: Scanner) -> float:
    """The arc over which a voxel on the axis is seen."""
    if not scanner.is_helical:
        return scanner.coverage.arc
    return min(
        360 * scanner.shape[0] * scanner.pixel_at_axis_mm[0] / abs(scanner.feed_mm), scanner.coverage.arc
    )


def missing_arc_deg(scanner: Scanner) -> float:
    """The angle by which the views fall short of half a turn plus the fan."""
    coverage = scanner.coverage
    fan = 2 * np.degrees(np.arctan(coverage.long_mm / scanner.source_to_detector_mm))
    return max(float(180 + fan - _arc_seen_deg(scanner)), 0.0)


def warn_of_missing_arc(scanner: Scanner) -> None:
    """Warn if some lines through the field of view were measured from neither side."""
    coverage, arc = scanner.coverage, _arc_seen_deg(scanner)
    if arc > 360 - 1e-3:
        return
    if (missing := missing_arc_deg(scanner)) > 0.5:
        warn(
            "The views%s cover %.1f degrees, but half a turn plus the fan is %.1f: an arc of %.1f degrees "
            "is missing. Expect streaks and lost edges.",
            *(" that see a slice of this helix" * scanner.is_helical, arc, arc + missing, missing),
        )
    elif coverage.is_offset:
        warn(
            "With an offset detector only a full turn covers the whole field: an arc of %.1f degrees is "
            "missing beyond %.3g mm from the axis.",
            *(360 - arc, scanner.ray_offset_mm(coverage.short_mm)),
        )
