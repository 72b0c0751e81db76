"""Fourier shell correlation: up to what frequency two reconstructions from half the views each agree."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from cbct_mbir.runtime.arrays import Doubles, Floats

SHELLS = 24  # up to the grid's Nyquist frequency
THRESHOLD = 1 / 3  # here the object and the noise have the same power in a reconstruction from all the views


@dataclass(frozen=True)
class ShellCorrelation:
    """The correlation in each shell, and the highest frequency that the grid holds along every axis."""

    frequency_per_mm: Doubles
    correlation: Doubles
    nyquist_per_mm: float

    @property
    def limit_per_mm(self) -> float:
        """The frequency at which the correlation falls below the threshold for good, or else Nyquist's.

        A lattice has next to no power between its peaks, so an earlier dip is no limit.
        """
        above = np.flatnonzero(self.correlation >= THRESHOLD)
        if not len(above):
            return 0.0
        if above[-1] == len(self.correlation) - 1:
            return self.nyquist_per_mm
        falling = [above[-1] + 1, above[-1]]
        return float(np.interp(THRESHOLD, self.correlation[falling], self.frequency_per_mm[falling]))


def shell_correlation(
    halves: Iterable[tuple[Floats, Floats]], voxel_mm: tuple[float, ...]
) -> ShellCorrelation:
    """Correlate pairs of blocks, whose axes have these voxel sizes, and pool them.

    Cosine transforms mirror each block, so that its faces add no detail that both halves would share.
    """
    sums, nyquist = np.zeros((3, SHELLS)), np.inf
    for pair in halves:
        first, second = (fft.dctn(block - block.mean(), norm="ortho").astype(float) for block in pair)
        sides = list(zip(first.shape, voxel_mm, strict=True))
        nyquist = min(0.5 / size for length, size in sides if length > 1)
        axes = np.meshgrid(*(np.arange(n) / (2 * n * size) for n, size in sides), indexing="ij", sparse=True)
        shells = (np.sqrt(sum(axis**2 for axis in axes)) / nyquist * SHELLS).astype(int).ravel()
        for total, products in zip(sums, (first * second, first**2, second**2), strict=True):
            total += np.bincount(shells, products.ravel(), SHELLS)[:SHELLS]
    filled = sums[1] * sums[2] > 0
    return ShellCorrelation(
        ((np.arange(SHELLS) + 0.5) * nyquist / SHELLS)[filled],
        sums[0, filled] / np.sqrt(sums[1, filled] * sums[2, filled]),
        nyquist,
    )
