"""Quick FDK slices at a few heights, in which the direction of rotation and the object's edges are judged.

Each band of detector rows is reconstructed as a fan-beam scan of its own. That is exact for whatever is
upright, and can only blur the rest, so the sharpest features are still true.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.fdk import RampFilter
from cbct_mbir.recon.analytic.shadow import SHADOW_VIEWS
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan

BAND_ROWS = 4  # averaged: enough to halve the noise, and too few to smear a leaning edge much
MOST_HEIGHTS, FEWEST_HEIGHTS, SCOUT_PIXELS = 8, 2, 1 << 23  # large frames get fewer heights
OCCUPIED_SHARE = 0.2  # of the contrast in the busiest row; a row with less is taken to miss the object


def _band_rows(scan: Scan) -> Array:
    """[height, band, row]: two touching bands at each height, which show how an edge leans."""
    rows, columns = scan.scanner.shape
    if rows == 1:
        return np.zeros((1, 1, 1), int)
    span = 2 * min(BAND_ROWS, rows // 2)
    views = np.arange(4) * scan.scanner.views // 4
    contrast = np.mean([scan.transmission(slice(v, v + 1))[0].std(axis=1) for v in views.tolist()], axis=0)
    occupied = np.flatnonzero(contrast >= OCCUPIED_SHARE * contrast.max())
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
        scanner, rows = scan.scanner, _band_rows(scan)
        chunks, bands = own_chunks(scanner.frames_shape, ranks), []
        with Progress("Scouted views", sum(views.stop - views.start for views in chunks)) as progress:
            for views in chunks:
                bands.append(scan.transmission(views)[:, rows].mean(axis=3))
                progress.advance(views.stop - views.start)
        transmission = np.concatenate([chunk for share in ranks.allgather(bands) for chunk in share])
        return cls(
            scanner=replace(scanner, shape=(1, scanner.shape[1]), central_row=0.0),
            integrals=as_floats(-np.log(np.maximum(transmission, faintest_transmission(scan)))),
            band_mm=rows.shape[2] * scanner.pixel_at_axis_mm[0],
        )

    def turning_like(self, scanner: Scanner) -> Self:
        """The same readings, at this scanner's angles."""
        return replace(self, scanner=replace(self.scanner, angles_deg=scanner.angles_deg))

    @property
    def grid(self) -> Grid:
        """The field of view, at the pixel's size there."""
        voxel = self.scanner.pixel_at_axis_mm[1]
        side = max(round(2 * self.scanner.field_radius_mm / voxel), 1)
        return Grid(shape=(1, side, side), voxel_mm=(voxel, voxel, voxel))

    def slices(self) -> Floats:
        """[height, band, y, x] on `grid`: ramp FDK, sampled at each voxel's centre."""
        scanner, grid = self.scanner, self.grid
        sinograms = self.integrals.reshape(scanner.views, -1, scanner.shape[1])
        truncation = Truncation.measure(scanner, sinograms[:: scanner.views // SHADOW_VIEWS + 1])
        ramp = RampFilter(scanner, truncation, "ramp")
        # Always on the CPU, so that an estimate does not depend on the machine.
        plan = Plan(scanner=ramp.scanner, grid=grid, radius_mm=scanner.field_radius_mm)
        projector, bands = CpuBackend().projector(plan), sinograms.shape[1]
        images = np.zeros(plan.volume_shape(bands), np.float32)
        for views in own_chunks((scanner.views, bands, ramp.scanner.shape[1])):
            filtered = [ramp.apply(sinograms[views, band : band + 1], views) for band in range(bands)]
            projector.accumulate_fdk(np.concatenate(filtered, axis=1), views, images)
        return np.moveaxis(images, 2, 0).reshape(*self.integrals.shape[1:3], *grid.shape[1:])
