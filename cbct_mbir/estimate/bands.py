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
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks, stacked_views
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
    span = 2 * min(BAND_ROWS, rows // 4 * 2 or 1)
    occupied = occupied_rows(scan)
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
        cutter = BandCutter(scan)
        for views in own_chunks(scan.scanner.frames_shape):
            cutter.add(views)
        return cutter.sinograms()

    @property
    def grid(self) -> Grid:
        """The slices' grid: the field of view, in voxels the size of a pixel at the axis."""
        return slice_grid(self.scanner)

    def slices(self) -> Floats:
        """The FDK slices on `grid`, as [height, band, y, x]."""
        sinograms = self.integrals.reshape(self.scanner.views, -1, self.scanner.shape[1])
        images = FanSlices.suiting(self.scanner, sinograms).of(sinograms)
        return np.moveaxis(images, 2, 0).reshape(*self.integrals.shape[1:3], *images.shape[:2])


class BandCutter:
    """Collects the bands of a scan, a chunk of views at a time."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.circular = scan, CircularView.of(scan.scanner)
        self.rows = _band_rows(self.circular.scan(scan))
        scanner = self.circular.scanner
        self.transmission = np.empty((scanner.views, *self.rows.shape[:2], scanner.shape[1]), np.float32)

    def _cut(self, index: int, frame: Floats) -> Floats:
        return as_floats(self.circular.frame(index, frame)[self.rows].mean(axis=2))

    def add(self, views: slice) -> None:
        """Take the bands of these views of the scan."""
        for index in range(*np.searchsorted(self.circular.views, [views.start, views.stop])):
            frame = stacked_views(self.scan.transmission, self.circular.views[index, None])[0]
            self.transmission[index] = self._cut(index, frame)

    def sinograms(self, ring_gains: Floats | None = None) -> BandSinograms:
        """The bands' sinograms, divided by any ring gains that were found after the views were read."""
        scan, scanner = self.scan, self.circular.scanner
        if ring_gains is not None:
            for index, bands in enumerate(self.transmission):
                bands /= self._cut(index, ring_gains)
        return BandSinograms(
            scanner=one_row(scanner),
            integrals=line_integrals(self.transmission, faintest_transmission(scan), scan.hardening),
            band_mm=self.rows.shape[2] * scanner.pixel_at_axis_mm[0],
        )
