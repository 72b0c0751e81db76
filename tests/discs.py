"""Exact scans of a few discs or spheres at any dose and blur, with their truth."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

import cbct_mbir
from cbct_mbir.geometry import Grid
from tests import oracle
from tests.builders import voxelised

TISSUE = ((0, 0, 0, 6.5, 0.08), (-2.5, 2, 0, 1.6, 0.16), (3, -1, 0, 1.2, 0.04), (1, 3.5, 0, 0.4, 0.16))
PIN = (*TISSUE, (2.5, 2.5, 0, 0.4, 4.0))


@cache
def _integrals(spheres, rows, columns, shift):
    exact = oracle.Scanner(100.0, 200.0, (rows, columns), (0.2, 0.2), np.arange(0, 360, 2.4), (0.0, shift))
    return exact, oracle.line_integrals(exact, spheres, 4 if rows == 1 else 2)


_IMAGES = {}  # by scan and settings


@dataclass(frozen=True)
class Discs:
    spheres: tuple = TISSUE
    photons: float = 1e5
    detector: float = 0.34
    source: float = 0.7
    rows: int = 1
    columns: int = 160
    shift: float = 0.0  # of the axis, in pixels
    seed: int = 0

    @property
    def exact(self):
        return _integrals(self.spheres, self.rows, self.columns, self.shift)[0]

    @property
    def frames(self):
        integrals = _integrals(self.spheres, self.rows, self.columns, self.shift)[1]
        return oracle.detect(integrals, (0.2, 0.2), self.detector, self.source, self.photons, seed=self.seed)[
            1
        ]

    @property
    def grid(self):
        return Grid(shape=(min(self.rows, 2), 144, 144), voxel_mm=(0.1, 0.1, 0.1))

    @property
    def truth(self):
        return voxelised(self.grid, self.spheres)

    @property
    def away_from_metal(self):
        return ~ndimage.binary_dilation(self.truth > 1, iterations=7)

    def config(self, system=None, **reconstruction):
        blur = {"detector_blur_fwhm_mm": self.detector, "source_blur_fwhm_mm": self.source}
        return {
            "geometry": {**self.exact.config(), "angles_deg": self.exact.degrees},
            "scan": {"air_level": self.photons},
            "system": {**blur, "photons_per_count": 1, "readout_noise_photons": 1.9, **(system or {})},
            "volume": {"shape": self.grid.shape, "voxel_mm": 0.1},
            "reconstruction": reconstruction,
        }

    def reconstruct(self, **settings):
        """Always afresh, since a test may look at the log."""
        volume = cbct_mbir.reconstruct(self.frames, self.config(**settings), backend="cpu")
        _IMAGES[self, repr(settings)] = volume.values.copy()
        return volume

    def image(self, **settings):
        """Its values, from an earlier reconstruction if there was one."""
        if (self, repr(settings)) not in _IMAGES:
            self.reconstruct(**settings)
        return _IMAGES[self, repr(settings)].copy()

    def error(self, image):
        return np.sqrt(np.mean((image - self.truth)[self.away_from_metal] ** 2))

    def best_smoothed_error(self):
        fdk = self.image(method="fdk")
        return min(self.error(ndimage.gaussian_filter(fdk, (0, s, s))) for s in np.arange(0, 2.6, 0.2))

    def noise(self, **settings):
        """In soft tissue, from the difference of two scans."""
        first, second = (scan.image(**settings) for scan in (self, replace(self, seed=1)))
        tissue = ndimage.binary_erosion(np.isclose(self.truth[0], 0.08), iterations=5)
        return (first - second)[:, tissue].std()
