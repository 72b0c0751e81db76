"""Finds single readings that cannot be true, and the ceiling at which readings are cut off.

The rules ask what is physically possible, so sharp edges and dark shadows are never taken for defects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.prepare.filling import mirrored
from cbct_mbir.runtime.arrays import Array, Floats

DEAD_FRACTION = 0.02  # of the neighbours' signal
SURELY_LIT_PHOTONS = 30  # with this many expected, zero does not happen
PILED_SHARE = 1e-3  # of the readings at the very highest value; noise alone puts next to none there
NOISY_ALTERNATION = 0.55  # how often a reading's curvature in time changes sign: 0.73 for noise, else seldom


def _neighbours(frame: Floats, rows: Array, columns: Array, axis: int) -> Array:
    """[2, pixel], mirrored at the frame's edge."""
    beside = mirrored((rows, columns)[axis] + np.array([[-1], [1]]), frame.shape[axis])
    return np.asarray(frame[beside, columns] if axis == 0 else frame[rows, beside])


@dataclass(frozen=True)
class Defects:
    """Tells dead and hot pixels from true readings, given the level and the noise of air."""

    air: float
    noise: float  # relative, in air

    @property
    def surely_lit(self) -> float:
        """The signal above which a pixel's neighbour cannot read zero by chance."""
        return self.air * max(0.02, SURELY_LIT_PHOTONS * self.noise**2)

    def air_in(self, frame: Floats) -> float:
        """The usual level of air, or this frame's if the tube's output has risen."""
        some = frame.ravel()[:: frame.size // 2048 | 1]
        return max(self.air, float(np.partition(some, rank := int(0.95 * len(some)))[rank]))

    def in_frame(self, frame: Floats, air: float) -> Array:
        """A mask of the pixels that are far brighter than `air`, or black between lit neighbours."""
        bad = frame > air * (1.5 + 10 * self.noise)
        rows, columns = np.nonzero(frame < DEAD_FRACTION * self.air)
        if len(rows):
            lit = np.maximum(*(_neighbours(frame, rows, columns, axis).min(axis=0) for axis in (0, 1)))
            bad[rows, columns] |= (lit > self.surely_lit) & (frame[rows, columns] < DEAD_FRACTION * lit)
        return np.asarray(bad)


def _is_noisy(successive: Array, below: float) -> bool:
    """Whether the readings under a value jitter from one view to the next, by more than their rounding."""
    is_below = (successive < below).all(axis=0)
    curvature = np.diff(successive[:, is_below].astype(float), 2, axis=0)
    step = 1.0 if successive.dtype.kind in "iu" else 1e-5 * abs(below)
    if len(curvature) < 2 or curvature.size < 32 or np.median(np.abs(curvature)) <= 2 * step:
        return False
    # An unsteady view jitters too, but along the frame's slopes.
    mean = np.nan_to_num(successive, posinf=0, neginf=0).mean(axis=0, dtype=float)
    slopes = np.column_stack([ndimage.sobel(mean, axis)[is_below] for axis in (0, 1)])
    unexplained = curvature - (slopes @ np.linalg.lstsq(slopes, curvature.T)[0]).T
    if np.median(np.abs(unexplained)) < np.median(np.abs(curvature)) / 2:
        return False
    return bool(np.mean(curvature[1:] * curvature[:-1] < 0) > NOISY_ALTERNATION)


def find_ceiling(spread: Array, successive: Array) -> float | None:
    """The stored value at which readings pile up, from some views `spread` over the scan and some in a row.

    Air without noise piles up too, so that takes noise elsewhere, or the top of an integer type.
    """
    of_type = float(np.iinfo(spread.dtype).max) if spread.dtype.kind in "iu" else None
    spread = np.nan_to_num(spread, posinf=0, neginf=0)
    top = float(spread.max())
    at_top = np.count_nonzero(spread == top)
    places = np.count_nonzero((spread == top).any(axis=0))  # a stuck pixel piles up in one place
    if at_top < PILED_SHARE * spread.size or places < 8:
        return of_type
    next_value = np.max(spread, where=spread < top, initial=spread.min())
    is_piled = at_top > 3 * np.count_nonzero(spread == next_value) and _is_noisy(successive, top)
    return top if is_piled else of_type
