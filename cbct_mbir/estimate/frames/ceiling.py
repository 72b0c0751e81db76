"""Finds the stored value at which the detector saturates."""

import numpy as np
from scipy import ndimage

from cbct_mbir.runtime.arrays import Array

PILED_SHARE = 1e-3  # the least share of readings at the highest value; noise alone puts next to none there
NOISY_ALTERNATION = 0.55  # how often a reading's curvature in time changes sign: 0.73 for noise, else seldom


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
    """The stored value at which readings pile up, from views `spread` over the scan and `successive` ones.

    Noise-free air piles up too, so a pile counts only if the other readings are noisy. Otherwise the result
    is the top of the integer type, or None for floats.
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
