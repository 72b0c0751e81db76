"""Quick FDK slices at a few heights, in which the object's edges are judged.

Each band of detector rows is reconstructed as a fan-beam scan of its own. That is exact for whatever runs
along the axis, and can only blur the rest, so the sharpest features are still true.
"""

from dataclasses import dataclass

import numpy as np

from cbct_mbir.estimate.circular import CircularView
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.recon.analytic.slices import FanSlices, one_row, slice_grid
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.chunks import stacked_views
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan

BAND_ROWS = 4  # rows averaged in a band: enough to halve the noise, too few to smear a leaning edge much
MOST_HEIGHTS, FEWEST_HEIGHTS, SLICE_PIXELS = 8, 2, 1 << 23  # large frames get fewer heights
INNER_FIELD = 0.9  # a share of the field's radius; truncation leaves a bright rim beyond it
OCCUPIED_SHARE = 0.2  # a row with less than this share of the highest contrast misses the object


def occupied_rows(scan: Scan) -> Array:
    """The rows that cross the object."""
    frames = stacked_views(scan.transmission, np.arange(4) * scan.scanner.views // 4)
    contrast = frames.std(axis=2).mean(axis=0)
    return np.flatnonzero(contrast >= OCCUPIED_SHARE * contrast.max())


def _band_rows(scan: Scan) -> Array:
    """The rows as [height, band, row]. Each height has two touching bands, which show how an edge leans.

    A third holds the outer halves of the two, and shows how it bulges.
    """
    rows, columns = scan.scanner.shape
    if rows == 1:
        return np.zeros((1, 1, 1), int)
    occupied = occupied_rows(scan)
    # The bands keep clear of a thin object's faces, but need two rows each to show a bulge.
    span = 2 * min(BAND_ROWS, rows // 4 * 2 or 1, max(len(occupied) // 8 * 2, 2))
    affordable = min(max(SLICE_PIXELS // columns**2, FEWEST_HEIGHTS), MOST_HEIGHTS)
    count = max(min(affordable, len(occupied) // span), 1)
    middles = occupied[((np.arange(count) + 0.5) * len(occupied) / count).astype(int)]
    firsts = np.unique(np.clip(middles - span // 2, 0, rows - span))
    bands = np.arange(span).reshape(2, -1)
    outer = [np.r_[: span // 4, span - span // 4 : span]] * (span > 2)
    return np.asarray(firsts[:, None, None] + np.array([*bands, *outer]))


@dataclass(frozen=True, kw_only=True)
class BandSinograms:
    """The sinograms of some bands of rows."""

    scanner: Scanner  # the geometry of one row
    integrals: Floats  # [view, height, band, column]
    band_mm: float  # a band's thickness at the axis

    @classmethod
    def of(cls, scan: Scan) -> "BandSinograms":
        """Read the bands from every view of a scan."""
        circular = CircularView.of(scan.scanner)
        rows, scanner = _band_rows(circular.scan(scan)), circular.scanner
        bands = np.empty((scanner.views, *rows.shape[:2], scanner.shape[1]), np.float32)
        with Progress("Views read for the edges", scanner.views) as progress:
            for index in range(scanner.views):
                frame = stacked_views(scan.transmission, circular.views[index, None])[0]
                bands[index] = circular.frame(index, frame)[rows].mean(axis=2)
                progress.advance(1)
        return cls(
            scanner=one_row(scanner),
            integrals=line_integrals(bands, faintest_transmission(scan), scan.hardening),
            band_mm=rows.shape[2] * scanner.pixel_at_axis_mm[0],
        )

    @property
    def grid(self) -> Grid:
        """The slices' grid: the field of view, in voxels the size of a pixel at the axis."""
        return slice_grid(self.scanner)

    def slices(self) -> Floats:
        """The FDK slices on `grid`, as [height, band, y, x]."""
        sinograms = self.integrals.reshape(self.scanner.views, -1, self.scanner.shape[1])
        images = FanSlices.suiting(self.scanner, sinograms).of(sinograms)
        return np.moveaxis(images, 2, 0).reshape(*self.integrals.shape[1:3], *images.shape[:2])
