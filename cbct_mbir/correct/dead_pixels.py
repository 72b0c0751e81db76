"""Marks the readings of a frame that are too dark or too bright to be true.

The rules ask what is physically possible, so sharp edges and dark shadows are never taken for defects.
"""

import numpy as np

from cbct_mbir.calibration import AirReading
from cbct_mbir.correct.filling import mirrored
from cbct_mbir.runtime.arrays import Array, Floats, places_of

DEAD_FRACTION = 0.02  # a dead pixel reads less than this share of its neighbours' signal
SURELY_LIT_PHOTONS = 30  # a pixel that expects this many never reads zero


def _neighbours(frame: Floats, rows: Array, columns: Array, axis: int) -> Array:
    """The readings on both sides of these pixels along an axis, as [side, pixel], mirrored at the edge."""
    beside = mirrored((rows, columns)[axis] + np.array([[-1], [1]]), frame.shape[axis])
    return np.asarray(frame[beside, columns] if axis == 0 else frame[rows, beside])


def surely_lit(air: AirReading) -> float:
    """The signal above which a pixel is so well lit that a zero beside it must be a defect, not noise."""
    return air.level * max(0.02, SURELY_LIT_PHOTONS * air.noise**2)


def air_level_in(frame: Floats, air: AirReading) -> float:
    """The usual level of air, or this frame's if the tube's output has risen."""
    some = frame.ravel()[:: frame.size // 2048 | 1]
    return max(air.level, float(np.partition(some, rank := int(0.95 * len(some)))[rank]))


def dead_or_hot(frame: Floats, air: AirReading, level: float) -> Array:
    """A mask of the pixels far brighter than this frame's air `level`, or black between lit neighbours."""
    bad = frame > level * (1.5 + 10 * air.noise)
    rows, columns = places_of(frame < DEAD_FRACTION * air.level)
    if len(rows):
        lit = np.maximum(*(_neighbours(frame, rows, columns, axis).min(axis=0) for axis in (0, 1)))
        bad[rows, columns] |= (lit > surely_lit(air)) & (frame[rows, columns] < DEAD_FRACTION * lit)
    return np.asarray(bad)
