"""Random textured objects: a ball that is packed with small balls, whose line integrals are exact."""

from functools import cache

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Grid
from tests import oracle, orbits
from tests.builders import voxelised

GRID = Grid(shape=(16, 48, 48), voxel_mm=(orbits.VOXEL,) * 3)
FRAME = (24, 52)


@cache
def packed_ball(seed):
    """As x, y, z, radius and attenuation. The small balls are two to five voxels wide, and do not touch."""
    rng, balls = np.random.default_rng(seed), []
    for *centre, radius in rng.uniform((-7, -7, -4, 0.45), (7, 7, 4, 1.0), (400, 4)):
        is_free = all(np.linalg.norm(np.subtract(centre, b[:3])) > radius + b[3] + 0.2 for b in balls)
        if is_free and np.linalg.norm(centre) + radius < 8 and len(balls) < 70:
            balls.append((*centre, radius, 0.05))
    return ((0, 0, 0, 8.5, 0.03), *balls)


class Textured:
    """A scan of such an object along these vectors, which are a circle by default."""

    def __init__(self, seed, photons, vectors=None, frame=FRAME, extra=()):
        self.vectors = orbits.circle_vectors(np.arange(0, 360, 4.0)) if vectors is None else vectors
        self.spheres, self.photons = packed_ball(seed) + extra, photons
        self.integrals = orbits.vector_integrals(self.vectors, frame, self.spheres)
        self.frames = self.exposed(seed)
        self.truth = voxelised(GRID, self.spheres, 2)

    def exposed(self, seed):
        return oracle.detect(self.integrals, (orbits.PITCH,) * 2, 0.7, 0.9, self.photons, seed=seed)[1]

    def config(self, **settings):
        config = orbits.config_of(orbits.as_given(self.vectors), {"air_level": self.photons})
        config["system"]["readout_noise_photons"] = 1.9
        return config | {
            "volume": {"shape": GRID.shape, "voxel_mm": orbits.VOXEL},
            "reconstruction": settings,
        }

    def error(self, values, where=True):
        return np.sqrt(np.mean((values - self.truth) ** 2, where=where & (GRID.radii_mm() < 9.2)))

    def least_error_of_smoothed(self, fdk, where=True):
        return min(
            self.error(ndimage.gaussian_filter(fdk, sigma), where) for sigma in np.arange(0, 2.1, 0.15)
        )
