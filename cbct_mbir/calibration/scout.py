"""Quick FDK slices at a few heights, in which the direction of rotation and the object's edges are judged.

Each band of detector rows is reconstructed as a fan-beam scan of its own. That is exact for whatever is
upright, and can only blur the rest, so the sharpest features are still true.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.calibration.circular import CircularView
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.recon.analytic.slices import FanSlices, one_row, slice_grid
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks, stacked_views
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan

BAND_ROWS = 4  # averaged: enough to halve the noise, and too few to smear a leaning edge much
MOST_HEIGHTS, FEWEST_HEIGHTS, SCOUT_PIXELS = 8, 2, 1 << 23  # large frames get fewer heights
OCCUPIED_SHARE = 0.2  # of the contrast in the busiest row; a row with less is taken to miss the object


def occupied_rows(scan: Scan) -> Array:
    """The rows that cross the object."""
    frames = stacked_views(scan.transmission, np.arange(4) * scan.scanner.views // 4)
    contrast = frames.std(axis=2).mean(axis=0)
    return np.flatnonzero(contrast >= OCCUPIED_SHARE * contrast.max())


def _band_rows(scan: Scan) -> Array:
    """[height, band, row]: two touching bands at each height, which show how an edge leans."""
    rows, columns = scan.scanner.shape
    if rows == 1:
        return np.zeros((1, 1, 1), int)
    span = 2 * min(BAND_ROWS, rows // 2)
    occupied = occupied_rows(scan)
    affordable = min(max(SCOUT_PIXELS // columns**2, FEWEST_HEIGHTS), MOST_HEIGHTS)
    count = max(min(affordable, len(occupied) // span), 1)
    middles = occupied[((np.arange(count) + 0.5) * len(occupied) / count).astype(int)]
    firsts = np.unique(np.clip(middles - span // 2, 0, rows - span))
    return np.asarray(firsts[:, None, None] + np.arange(span).reshape(2, -1))


@dataclass(frozen=True, kw_only=True)
class Scout:
    """The sinograms of some bands of rows."""

    scanner: Scanner  # with one row
    integrals: Floats  # [view, height, band, column]
    band_mm: float  # a band's thickness at the axis

    @classmethod
    def take(cls, scan: Scan, ranks: Communicator) -> Self:
        """Each rank reads its own views, and all get the result."""
        scan = CircularView.of(scan.scanner).scan(scan)
        scanner, rows = scan.scanner, _band_rows(scan)
        chunks, bands = own_chunks(scanner.frames_shape, ranks), []
        with Progress("Scouted views", sum(views.stop - views.start for views in chunks)) as progress:
            for views in chunks:
                bands.append(scan.transmission(views)[:, rows].mean(axis=3))
                progress.advance(views.stop - views.start)
        transmission = np.concatenate([chunk for share in ranks.allgather(bands) for chunk in share])
        return cls(
            scanner=one_row(scanner),
            integrals=line_integrals(as_floats(transmission), faintest_transmission(scan), scan.hardening),
            band_mm=rows.shape[2] * scanner.pixel_at_axis_mm[0],
        )

    def reversed(self) -> Self:
        """The same readings, turning the other way."""
        return replace(self, scanner=self.scanner.reversed())

    @property
    def grid(self) -> Grid:
        """The field of view, at the pixel's size there."""
        return slice_grid(self.scanner)

    def slices(self) -> Floats:
        """[height, band, y, x] on `grid`."""
        sinograms = self.integrals.reshape(self.scanner.views, -1, self.scanner.shape[1])
        images = FanSlices.suiting(self.scanner, sinograms).of(sinograms)
        return np.moveaxis(images, 2, 0).reshape(*self.integrals.shape[1:3], *images.shape[:2])
