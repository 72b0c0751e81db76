"""An exact cone-beam scan in a beam of four energies, with scatter. Nothing here uses the product's physics.

The scatter is not the product's model: it is made by what a ray loses, and has an exponential spread.
"""

from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np
from scipy import ndimage, signal

import cbct_mbir
from cbct_mbir.geometry import Grid
from tests import oracle
from tests.builders import voxelised

AIR, MU, RADIUS, VOXEL = 2e5, 0.06, 14.0, 0.3
EXACT = oracle.Scanner(200.0, 400.0, (20, 112), (0.6, 0.6), np.arange(0, 360, 3.0))
SHARES = np.array([0.2, 0.35, 0.3, 0.15])
# Attenuation at each energy, over that in the middle of the spectrum.
PLASTIC, BONE = np.array([2.0, 1.15, 0.85, 0.7]), np.array([3.6, 1.4, 0.75, 0.5])
BODY = ((0.8, -0.5, 0, RADIUS, MU), (-5, 4, 0.5, 3, -MU), (6, 3, -0.4, 2.2, 0.5 * MU))
BONES = ((1, -6.5, 0, 2.2, 1.5 * MU),)


@cache
def _paths(spheres):
    return oracle.line_integrals(EXACT, spheres, 2) if spheres else 0.0


@lru_cache(4)
def _frames(ball):
    return ball.detected()


@dataclass(frozen=True)
class Ball:
    hardens: bool = True
    scatter: float = 0.0  # over the primary, in the middle of the shadow
    body: tuple = BODY
    bones: tuple = ()
    air: float = AIR
    seed: int = 0

    @property
    def primary(self):
        energies = zip(SHARES, PLASTIC, BONE, strict=True) if self.hardens else [(1, 1, 1)]
        return sum(
            share * np.exp(-a * _paths(self.body) - b * _paths(self.bones)) for share, a, b in energies
        )

    @property
    def frames(self):
        return _frames(self).copy()

    def detected(self):
        primary, (rows, columns) = self.primary, EXACT.shape
        distance = np.hypot(*np.ogrid[1 - rows : rows, 1 - columns : columns])
        halo = signal.fftconvolve(
            np.sqrt(primary) * (1 - primary), np.exp(-distance / 35)[None], "same", (1, 2)
        )
        middle = np.s_[:, rows // 2 - 1 : rows // 2 + 1, columns // 2 - 1 : columns // 2 + 1]
        arriving = primary + self.scatter * halo * primary[middle].mean() / halo[middle].mean()
        return oracle.detect(-np.log(arriving), EXACT.pixel, 0.6, 0.9, self.air, seed=self.seed)[1]

    def config(self, scan=None, **reconstruction):
        return {
            "geometry": {**EXACT.config(), "angles_deg": EXACT.degrees.tolist()},
            "scan": {"air_level": self.air, **(scan or {})},
            "system": {
                "detector_blur_fwhm_mm": 0.6,
                "source_blur_fwhm_mm": 0.9,
                "photons_per_count": 1,
                "readout_noise_photons": 1.9,
            },
            "volume": {"shape": [2, 108, 108], "voxel_mm": VOXEL},
            "reconstruction": {"method": "fdk", **reconstruction},
        }

    def reconstruct(self, scan=None, **reconstruction):
        return cbct_mbir.reconstruct(self.frames, self.config(scan, **reconstruction), backend="cpu")

    def plastic(self, values):
        """The voxels of plain plastic, and their squared distance from its centre over its radius."""
        grid = Grid(shape=values.shape, voxel_mm=(VOXEL,) * 3)
        plain = ndimage.binary_erosion(
            np.isclose(voxelised(grid, self.body + self.bones)[0], MU), iterations=4
        )
        x, y, _, radius, _ = self.body[0]
        distance = np.hypot(grid.centres_mm(1)[:, None] - y, grid.centres_mm(2) - x) / radius
        return values.mean(axis=0)[plain], distance[plain] ** 2

    def cupping(self, values):
        """The rise from centre to rim, over the mean."""
        plastic, distances = self.plastic(values)
        return np.polyfit(distances, plastic, 1)[0] / plastic.mean()
