"""An uneven beam, as the air beside an object shows it: the anode's heel, or a fading towards the sides."""

import numpy as np
from scipy import ndimage

from cbct_mbir.estimate.frames.air import smoothed
from cbct_mbir.runtime.arrays import Floats, as_floats

STRIP_SHARE, NARROWEST_STRIP = 0.04, 4  # a side strip's share of the width, and its fewest columns
# The beam's relative change across the frame; less is ignored, and more is an object.
LEAST_HEEL, MOST_HEEL = 0.02, 0.5
HEEL_MISFIT = 0.01  # RMS; air that lies further off a plane than this is left alone
FITTED_ROWS = 64


def heel_profile(samples: Floats) -> Floats | None:
    """The beam over its level in the middle, as [row, column]; None unless both sides show one plane."""
    _, rows, columns = samples.shape
    width = max(int(STRIP_SHARE * columns), NARROWEST_STRIP)
    if columns < 4 * width:
        return None
    chosen = np.unique(np.linspace(0, rows - 1, FITTED_ROWS).astype(int))
    tops = np.percentile(samples[:, chosen], 98, axis=(1, 2), keepdims=True)
    usual = np.median(samples[:, chosen] / np.maximum(tops, 1e-30), axis=0)
    down, across = np.linspace(-0.5, 0.5, rows) * (rows >= 8), np.linspace(-0.5, 0.5, columns)
    terms = np.stack(np.broadcast_arrays(1.0, down[chosen, None], across), axis=-1)

    strips = np.r_[:width, columns - width : columns]
    levels = usual[:, strips].reshape(len(chosen), 2, width).mean(axis=2)
    places = terms[:, strips].reshape(len(chosen), 2, width, 3).mean(axis=2)
    is_air = np.ones(len(chosen), bool)
    for _ in range(4):  # rows in which something reaches a side are darker there
        plane = np.linalg.lstsq(places[is_air].reshape(-1, 3), levels[is_air].ravel())[0]
        misfit = (levels - places @ plane).min(axis=1)
        is_air = misfit >= min(-2 * HEEL_MISFIT, np.median(misfit[is_air]))
    left = usual - terms @ plane
    # Each strip must slope as the plane does. The fringes of a shadow slope opposite ways, and cancel.
    slope = np.diff(left[is_air][:, strips].reshape(-1, 2, width), axis=2).mean() * (columns - 1)
    above = smoothed(as_floats(left[None]))
    if not (
        LEAST_HEEL < np.abs(plane[1:]).sum() < MOST_HEEL
        and is_air.mean() > 0.5
        and np.sqrt(np.mean((levels - places @ plane)[is_air] ** 2)) < HEEL_MISFIT
        and (abs(slope) < abs(plane[2]) / 2 or abs(plane[2]) < LEAST_HEEL)
        and np.percentile(above, 99) < 3 * HEEL_MISFIT  # nothing is brighter than air
    ):
        return None
    return as_floats(1 + (plane[1] * down[:, None] + plane[2] * across) / plane[0])


def fading_at_sides(samples: Floats) -> float:
    """The share by which the frame's sides are darker than the air further in; the smaller of the two."""
    usual = np.median(samples.mean(axis=1) / np.maximum(samples.mean(axis=(1, 2)), 1e-30)[:, None], axis=0)
    if len(usual) < 4 * NARROWEST_STRIP:
        return 0.0
    line = ndimage.uniform_filter1d(usual, NARROWEST_STRIP, mode="nearest")
    return float(min(1 - side[0] / max(side[: len(side) // 3].max(), 1e-30) for side in (line, line[::-1])))
