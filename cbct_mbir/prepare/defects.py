"""Finds pixels whose readings cannot be true, and fills them from their neighbours.

The rules ask what is physically possible, so sharp edges and dark shadows are never taken for defects.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.runtime.arrays import Array, Floats

DEAD_FRACTION = 0.02  # of the neighbours' signal
SURELY_LIT_PHOTONS = 30  # with this many expected, zero does not happen


def fill_in(frame: Floats, bad: Array) -> None:
    """From the good ones of the four neighbours, else from the nearest good pixel."""
    if bad.all():
        frame[...] = 0
        return
    rows, columns = np.nonzero(bad)
    total, count = np.zeros(len(rows)), np.zeros(len(rows))
    for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        at = (np.clip(rows + down, 0, frame.shape[0] - 1), np.clip(columns + across, 0, frame.shape[1] - 1))
        total += np.where(bad[at], 0, frame[at])
        count += ~bad[at]
    frame[rows, columns] = total / np.maximum(count, 1)
    if not count.all():
        left = np.zeros_like(bad)
        left[rows, columns] = count == 0
        frame[...] = frame[*ndimage.distance_transform_edt(left, return_distances=False, return_indices=True)]


def _neighbours(frame: Floats, rows: Array, columns: Array, axis: int) -> Array:
    """[2, pixel], mirrored at the frame's edge."""
    last = frame.shape[axis] - 1
    index = (rows, columns)[axis]
    beside = np.stack([np.minimum(np.abs(index - 1), last), np.maximum(last - np.abs(last - index - 1), 0)])
    return np.asarray(frame[beside, columns] if axis == 0 else frame[rows, beside])


@dataclass(frozen=True)
class Defects:
    """Tells dead and hot pixels from true readings, given the level and the noise of air."""

    air: float
    noise: float  # relative, in air
    fixed: Array  # bad in every view

    @classmethod
    def find(cls, samples: Floats, air: float, noise: float) -> "Defects":
        """Pixels that never change, and are far from their surroundings, which do."""
        mean = samples.mean(axis=0)
        still = np.ptp(samples, axis=0) == 0
        fixed = np.zeros_like(still)
        if len(samples) > 2 and still.any() and noise > 0:
            around = ndimage.median_filter(mean, (min(5, mean.shape[0]), 5), mode="mirror")
            fixed = (
                still & (np.abs(mean - around) > 0.2 * around) & (around > cls(air, noise, fixed).surely_lit)
            )
        return cls(air, noise, fixed)

    @property
    def surely_lit(self) -> float:
        """The signal above which a pixel's neighbour cannot read zero by chance."""
        return self.air * max(0.02, SURELY_LIT_PHOTONS * self.noise**2)

    def in_frame(self, frame: Floats) -> Array:
        """A mask of the pixels that are stuck, far brighter than air, or black between lit neighbours."""
        bad = self.fixed | (frame > self.air * (1.5 + 10 * self.noise))
        rows, columns = np.nonzero(frame < DEAD_FRACTION * self.air)
        if len(rows):
            lit = np.maximum(*(_neighbours(frame, rows, columns, axis).min(axis=0) for axis in (0, 1)))
            bad[rows, columns] |= (lit > self.surely_lit) & (frame[rows, columns] < DEAD_FRACTION * lit)
        return np.asarray(bad)
