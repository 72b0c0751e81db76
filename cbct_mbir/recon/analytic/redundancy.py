"""How much each ray counts in FDK, for any set of angles and any place of the axis on the detector.

A ray and its opposite share their weight in proportion to a smooth window on each. The one rule serves short
scans and offset detectors alike.
"""

import logging

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.runtime.arrays import Doubles

log = logging.getLogger(__name__)

ARC_TAPER_DEG = 25.0  # at each end of a short scan: the ramp filter turns an abrupt end into streaks


def _rise(fraction: Doubles) -> Doubles:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def _window(coverage: Coverage, angles: Doubles, across_mm: Doubles) -> Doubles:
    """Positive where a ray was measured, and falling smoothly to zero where the data end."""
    window = np.ones(np.broadcast_shapes(angles.shape, across_mm.shape))
    if coverage.is_short:
        into = np.mod(angles - coverage.start, 360)
        window *= _rise(np.minimum(into, coverage.arc - into) / ARC_TAPER_DEG)
    if coverage.is_offset:
        taper = 2 * min(coverage.short_mm, coverage.long_mm - coverage.short_mm)
        window *= _rise((across_mm * coverage.long_side + coverage.short_mm) / taper)
    return window


def redundancy_weights(scanner: Scanner, views: slice, across_mm: Doubles) -> Doubles:
    """[view, column]: the view's angle in radians, shared out between a ray and its opposite."""
    coverage = scanner.coverage
    angles = coverage.angles[views, None]
    fan = np.degrees(np.arctan(across_mm / scanner.source_to_detector_mm))
    own, opposite = (
        _window(coverage, angles, across_mm),
        _window(coverage, angles + 180 - 2 * fan, -across_mm),
    )
    share = np.divide(own, own + opposite, out=np.zeros_like(own), where=own > 0)
    return np.asarray(coverage.radians[views, None] * share)


def missing_arc_deg(scanner: Scanner) -> float:
    """By how much the views fall short of half a turn plus the fan."""
    coverage = scanner.coverage
    fan = 2 * np.degrees(np.arctan(coverage.long_mm / scanner.source_to_detector_mm))
    return max(float(180 + fan - coverage.arc), 0.0)


def warn_of_missing_arc(scanner: Scanner) -> None:
    """Warn if some lines through the field of view were measured from neither side."""
    coverage = scanner.coverage
    if not coverage.is_short:
        return
    if (missing := missing_arc_deg(scanner)) > 0.5:
        log.warning(
            "The views cover %.1f degrees, but half a turn plus the fan is %.1f: an arc of %.1f degrees "
            "is missing. Expect streaks and lost edges.",
            *(coverage.arc, coverage.arc + missing, missing),
        )
    elif coverage.is_offset:
        log.warning(
            "With an offset detector only a full turn covers the whole field: an arc of %.1f degrees is "
            "missing beyond %.3g mm from the axis.",
            *(360 - coverage.arc, scanner.ray_offset_mm(coverage.short_mm)),
        )
