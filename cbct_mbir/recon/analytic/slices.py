"""Fan-beam FDK of single detector rows, for estimates that need a few quick slices.

It is exact for an object that does not vary along z. It always runs on the CPU, so that no estimate depends
on the back end.
"""

from dataclasses import replace

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Plan
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import SHADOW_VIEWS
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks


def one_row(scanner: Scanner) -> Scanner:
    """The fan-beam scanner with these columns and angles, on a circle."""
    return replace(scanner, shape=(1, scanner.shape[1]), central_row=0.0, feed_mm=0.0, poses=None)


def slice_grid(scanner: Scanner) -> Grid:
    """A one-slice grid over the field of view, with voxels the size of a pixel at the axis."""
    voxel = scanner.pixel_at_axis_mm[1]
    side = max(round(2 * scanner.field_radius_mm / voxel), 1)
    return Grid(shape=(1, side, side), voxel_mm=(voxel, voxel, voxel))


class FanSlices:
    """Ramp FDK on `slice_grid`, sampled at each voxel's centre. Images are [y, x, row]."""

    def __init__(self, scanner: Scanner, truncation: Truncation) -> None:
        self.ramp = RampFilter(one_row(scanner), truncation, "ramp")
        plan = Plan(scanner=self.ramp.scanner, grid=slice_grid(scanner), radius_mm=scanner.field_radius_mm)
        self.projector = CpuBackend().projector(plan)

    @classmethod
    def suiting(cls, scanner: Scanner, sinograms: Floats) -> "FanSlices":
        """Make one whose truncation correction is measured from these [view, row, column] line integrals."""
        return cls(scanner, Truncation.measure(scanner, sinograms[:: scanner.views // SHADOW_VIEWS + 1]))

    def of(self, sinograms: Floats) -> Floats:
        """Reconstruct each row from the line integrals of all the views."""
        images = np.zeros(self.projector.plan.volume_shape(sinograms.shape[1]), np.float32)
        for views in own_chunks(sinograms.shape):
            self.projector.accumulate_fdk(self.ramp.apply(sinograms[views], views), views, images)
        return images
