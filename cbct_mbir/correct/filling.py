"""Fills bad pixels from the good ones around them."""

import numpy as np
from scipy import ndimage

from cbct_mbir.runtime.arrays import Array, Floats, places_of


def mirrored(index: Array, length: int) -> Array:
    """Indices along an axis of this length, with those past an end reflected back inside."""
    return np.asarray(np.clip(length - 1 - np.abs(length - 1 - np.abs(index)), 0, length - 1))


def _nearest_good(bad: Array, rows: Array, columns: Array, axis: int) -> tuple[Array, Array]:
    """Find each pixel's nearest good neighbour on each side along `axis`, as flat indices and distances.

    The distance is infinite where the frame ends first.
    """
    lines, which = np.unique((columns, rows)[axis], return_inverse=True)
    along, own = (bad[:, lines].T, rows) if axis == 0 else (bad[lines], columns)
    places, length = np.arange(along.shape[1]), along.shape[1]
    before = np.maximum.accumulate(np.where(along, -1, places), axis=1)[which, own]
    after = np.minimum.accumulate(np.where(along, length, places)[:, ::-1], axis=1)[:, ::-1][which, own]
    found = np.stack([before, after])
    distances = np.where((found >= 0) & (found < length), np.abs(found - own), np.inf)
    found = np.clip(found, 0, length - 1)
    return (found * bad.shape[1] + columns if axis == 0 else rows * bad.shape[1] + found), distances


class Filling:
    """Fills bad pixels by linear interpolation along rows and columns. The shorter gap weighs far more."""

    def __init__(self, bad: Array) -> None:
        rows, columns = places_of(bad)
        self.targets = rows, columns
        ways = [_nearest_good(bad, rows, columns, axis) for axis in (0, 1)]
        self.sources = np.concatenate([indices for indices, _ in ways])
        shares = []
        for _, distances in ways:
            nearness = 1 / distances
            # A side with no good pixel counts as a whole frame away.
            gap = np.minimum(distances, max(bad.shape)).sum(axis=0)
            shares.append(nearness / np.maximum(nearness.sum(axis=0), 1e-9) / gap**4)
        weights = np.concatenate(shares)
        if (stranded := weights.sum(axis=0) == 0).any() and not bad.all():  # where bad lines cross
            nearest = ndimage.distance_transform_edt(bad, return_distances=False, return_indices=True)
            self.sources[0, stranded] = (nearest[0] * bad.shape[1] + nearest[1])[rows, columns][stranded]
            weights[0, stranded] = 1
        self.weights = (weights / np.maximum(weights.sum(axis=0), 1e-300)).astype(np.float32)

    def apply(self, frame: Floats) -> None:
        """Fill the bad pixels of a frame, in place."""
        values = np.where(self.weights > 0, frame.ravel()[self.sources], 0)
        frame[self.targets] = (values * self.weights).sum(axis=0)


def filled(frame: Floats, bad: Array) -> Floats:
    """A copy with these pixels filled."""
    frame = frame.copy()
    Filling(bad).apply(frame)
    return frame
