"""A scan shrunk to some tens of columns and views, on which a volume can be solved for in milliseconds."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

# A larger scan gets more columns, since it needs finer values and its own FDK takes longer.
FEWEST_COLUMNS, MOST_COLUMNS, USUAL_FACTOR = 48, 96, 8
FEWEST_ROWS = 12  # rows are shrunk less than columns, or not at all, to keep this many
VIEWS_A_COLUMN = 1.25  # in a turn; the frames then hold about twice as many numbers as the volume
MOST_TURNS = 3  # of a helix
ANTIALIAS = 0.6  # a Gaussian's standard deviation, in coarse pixels


def _shrinking(length: int, factor: float) -> Floats:
    """The matrix [coarse, fine] that blurs and resamples one axis, and drops a coarse pixel at each end."""
    if factor == 1:
        return np.eye(length, dtype=np.float32)
    count = math.floor(length / factor + 1e-6) - 2
    centres = (length - 1) / 2 + (np.arange(count) - (count - 1) / 2) * factor
    distances = (np.arange(length) - centres[:, None]) / (ANTIALIAS * factor)
    weights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 6)  # denormal numbers are slow
    return as_floats(weights / weights.sum(axis=1, keepdims=True))


def _spread_views(scanner: Scanner, columns: int, ratio: int) -> Array:
    """Views at nearly even angles, and in a helix only those of the middle turns."""
    angles = np.asarray(scanner.angles_deg)
    views, most = np.arange(len(angles)), VIEWS_A_COLUMN * columns * ratio
    if scanner.is_helical:
        views = views[np.abs(angles - np.median(angles)) <= 180 * MOST_TURNS * ratio]
        most = VIEWS_A_COLUMN * columns * max(np.ptp(angles[views]) / 360, ratio)
    views = views[np.argsort(angles[views], kind="stable")]
    return np.sort(views[np.linspace(0, len(views) - 1, min(round(most), len(views))).round().astype(int)])


@dataclass(frozen=True, kw_only=True)
class Coarsening:
    """The views that are taken from a scan, and the shrinking of their frames."""

    views: Array
    factors: tuple[float, float]  # the scan's rows and columns to one coarse pixel
    matrices: tuple[Floats, Floats]

    @classmethod
    def of(cls, scanner: Scanner, pixel_ratio: int, view_ratio: int = 1) -> Self:
        """The coarsening for these frames, which are binned by `pixel_ratio` already.

        It takes `view_ratio` times the usual number of views.
        """
        (rows, columns), (down, across) = scanner.shape, scanner.pixel_mm
        wanted = min(max(columns * pixel_ratio // USUAL_FACTOR, FEWEST_COLUMNS), MOST_COLUMNS)
        factor = max(columns / wanted, 1.0)
        factors = (max(min(factor * across / down, rows / FEWEST_ROWS), rows / wanted, 1.0), factor)
        return cls(
            views=_spread_views(scanner, wanted, view_ratio),
            factors=factors,
            matrices=(_shrinking(rows, factors[0]), _shrinking(columns, factors[1])),
        )

    def frame(self, fine: Floats) -> Floats:
        """Shrink one frame of line integrals."""
        return self.matrices[0] @ fine @ self.matrices[1].T

    def scanner(self, fine: Scanner) -> Scanner:
        """The geometry of the coarse frames, from that of the fine ones."""
        (down, across), (rows, columns) = self.factors, map(len, self.matrices)
        return replace(
            fine,
            shape=(rows, columns),
            pixel_mm=(fine.pixel_mm[0] * down, fine.pixel_mm[1] * across),
            central_row=(fine.central_row - (fine.shape[0] - 1) / 2) / down + (rows - 1) / 2,
            axis_column=(fine.axis_column - (fine.shape[1] - 1) / 2) / across + (columns - 1) / 2,
        )
