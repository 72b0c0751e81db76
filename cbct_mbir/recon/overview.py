"""What the slabs of one solve share, found from the whole scan, so that they all solve the same problem."""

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
from cbct_mbir.recon.support.metal import SAMPLED_VOXELS, host_level
from cbct_mbir.recon.support.region import Outline
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings

LEVEL_VIEWS = 64  # from which the photon levels come


def _lattice(grid: Grid) -> Grid:
    """Whole lines along x, at every so many voxels of y and z. FDK gives just the values at their centres."""
    step = math.ceil(math.sqrt(math.prod(grid.shape) / SAMPLED_VOXELS))
    (nz, ny, nx), (dz, dy, dx) = grid.shape, grid.voxel_mm
    along_z, along_y = min(step, nz), min(step, ny)
    return replace(grid, shape=(nz // along_z, ny // along_y, nx), voxel_mm=(dz * along_z, dy * along_y, dx))


@dataclass(frozen=True, kw_only=True)
class Overview:
    """It takes one more pass over the scan, and little memory."""

    working: Grid  # of a solve in one piece
    levels: PhotonLevels
    settings: ReconstructionSettings
    beta: float
    planes: Floats  # a sample of the first image, as [y, x, z]
    image_rms: float  # in the field of view
    host_level: float | None  # of whatever holds any metal

    @classmethod
    def of(cls, scan: Scan, visible: Grid, outline: Outline, backend: Backend, ranks: Communicator) -> Self:
        """For a solve of this grid."""
        support, count = outline.support(scan.scanner, visible), scan.scanner.views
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
            RampFilter(used.scanner, outline.truncation, "ramp"), integrals, lattice, radius, backend, ranks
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
            host_level=host_level([(lattice, image)], ranks) if settings.treats_metal else None,
        )
