"""Drafts of an FDK slice: the least binning at which it is ready in time, on the machine at hand."""

import math
import time
from dataclasses import replace

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.recon.quick.one_slice import fdk_slice
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import map_items
from cbct_mbir.scan import Scan
from cbct_mbir.selection import block_means

# The work on one pixel, in units of backprojecting one voxel from one view.
READING, FILTERING = 1.5, 30.0
DRAFT_SHARE = 0.75  # of the time that is allowed; a draft's own time is harder to foretell
MOST_COARSENING = 8  # of the columns and the voxels


def _work(scanner: Scanner, grid: Grid, down: int, across: int) -> float:
    pixels, voxels = math.prod(scanner.shape), math.prod(grid.shape)
    return scanner.views * (pixels * (READING + FILTERING / (down * across)) + voxels / across**2)


def _binned(scan: Scan, down: int, across: int) -> Scan:
    scanner = scan.scanner.binned(down, across)

    def binned_view(view: int) -> Floats:
        return block_means(scan.transmission(slice(view, view + 1))[0], down, across)

    def transmission(views: slice) -> Floats:
        return np.stack(
            map_items(binned_view, range(scanner.views)[views])
        )  # each stays in its thread's cache

    return replace(scan, scanner=scanner, transmission=transmission)


class PacedFdk:
    """Makes FDK slices, and learns from each how fast this machine is."""

    def __init__(self) -> None:
        self.seconds_a_unit = 1e-9

    def _binning(self, scanner: Scanner, grid: Grid, seconds: float) -> tuple[int, int]:
        """The factors for rows and for columns. Rows go first, since a thicker slice is still sharp."""
        rows, columns = scanner.shape
        if _work(scanner, grid, 1, 1) * self.seconds_a_unit <= seconds:
            return 1, 1
        for across in range(1, min(MOST_COARSENING, columns, *grid.shape[1:]) + 1):
            for down in range(1, max(rows // 4, 1) + 1):
                if _work(scanner, grid, down, across) * self.seconds_a_unit <= DRAFT_SHARE * seconds:
                    return down, across
        return down, across

    def slice(self, scan: Scan, grid: Grid, seconds: float = math.inf) -> tuple[Floats, Grid, bool]:
        """The slice as `fdk_slice` gives it, its grid, and whether `seconds` allowed only a draft."""
        started, radius = time.monotonic(), scan.scanner.field_radius_mm
        down, across = self._binning(scan.scanner, grid, seconds)
        work, is_draft = _work(scan.scanner, grid, down, across), down * across > 1
        if is_draft:
            scan, grid = _binned(scan, down, across), grid.binned((1, across, across))
        image = fdk_slice(scan, grid, radius)
        if (taken := time.monotonic() - started) > 0.2:  # a shorter time is mostly set-up
            self.seconds_a_unit = (self.seconds_a_unit + taken / work) / 2
        return image, grid, is_draft
