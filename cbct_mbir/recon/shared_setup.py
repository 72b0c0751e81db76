"""What the slabs of one volume share, found from the whole scan, so that they all solve the same problem."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.measurements import read_readings, rows_for_method
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.solve.first_image import smoothed_integrals
from cbct_mbir.recon.solve.regularization import choose_beta
from cbct_mbir.recon.support.metal import SAMPLED_VOXELS, Host, find_host
from cbct_mbir.recon.support.region import ObjectExtent
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings

LEVEL_VIEWS = 64  # views sampled for the photon levels


def _lattice(grid: Grid) -> Grid:
    """A sparse sample of the grid: whole lines along x, every few voxels in y and z.

    FDK evaluates only voxel centres, so the larger voxels average nothing.
    """
    step = math.ceil(math.sqrt(math.prod(grid.shape) / SAMPLED_VOXELS))
    (nz, ny, nx), (dz, dy, dx) = grid.shape, grid.voxel_mm
    along_z, along_y = min(step, nz), min(step, ny)
    return replace(grid, shape=(nz // along_z, ny // along_y, nx), voxel_mm=(dz * along_z, dy * along_y, dx))


@dataclass(frozen=True, kw_only=True)
class SharedSetup:
    """The choices and statistics common to all slabs. Finding them takes one more pass over the scan.

    It needs little memory.
    """

    working: Grid  # the working grid that a solve without slabs would have
    levels: PhotonLevels
    settings: ReconstructionSettings
    beta: float
    planes: Floats  # a sample of the first image, as [y, x, z]
    image_rms: float  # in the field of view
    host: Host | None

    @classmethod
    def of(
        cls, scan: Scan, visible: Grid, extent: ObjectExtent, backend: Backend, ranks: Communicator
    ) -> Self:
        """Find the shared set-up for a solve of the `visible` grid."""
        support, count = extent.support(scan.scanner, visible), scan.scanner.views
        used, own = rows_for_method(scan, support.rows), ranks.own_part(count)
        sampled = [
            v for v in np.unique(np.arange(LEVEL_VIEWS) * count // LEVEL_VIEWS) if own.start <= v < own.stop
        ]
        levels = PhotonLevels.measure((read_readings(used, slice(v, v + 1)) for v in sampled), ranks)
        spectrum = NoiseModel(used, levels).spectrum(visible.voxel_mm)
        settings, beta = choose_beta(used, spectrum)

        integrals = smoothed_integrals(used, lambda views: read_readings(used, views).photons, spectrum, beta)
        lattice, radius = _lattice(visible), scan.scanner.field_radius_mm
        image = fdk(
            RampFilter(used.scanner, extent.truncation, "ramp"), integrals, lattice, radius, backend, ranks
        )
        planes = np.concatenate(ranks.allgather(image))
        seen = max(int(np.count_nonzero(lattice.radii_mm() <= radius)), 1) * lattice.shape[0]
        return cls(
            working=support.working,
            levels=levels,
            settings=settings,
            beta=beta,
            planes=planes,
            image_rms=math.sqrt(float(np.sum(planes**2, dtype=float)) / seen),
            host=find_host(settings, [(lattice, image)], ranks),
        )
