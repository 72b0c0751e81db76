"""A scanner with faults drawn at random, and exact scans of random spheres on it. No product code is used."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from tests import oracle

SAD, SDD, PITCH = 150.0, 300.0, 0.5


def spheres(seed):
    """A body with four inserts."""
    rng = np.random.default_rng([seed, 1])
    angles, radii = rng.uniform(0, 1) + np.arange(4) * np.pi / 2, rng.uniform(3, 5, 4)
    inserts = [
        (radius * np.cos(angle), radius * np.sin(angle), rng.uniform(-1.5, 1.5), rng.uniform(0.9, 1.6), 0.06)
        for angle, radius in zip(angles, radii, strict=True)
    ]
    return ((*rng.uniform(-0.8, 0.8, 2), 0.0, 8.0, 0.04), *inserts)


@cache
def _integrals(shape, views, axis, tilt_deg, scene, jitter):
    """[view, row, column], and each view's shift in pixels. A positive tilt leans the axis to the right."""
    shifts = jitter * np.random.default_rng([scene, 2]).standard_normal((views, 2))
    down, across = ((np.arange(2 * length) + 0.5) / 2 - 0.5 for length in shape)
    frames, (cosine, sine) = [], (np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg)))
    for angle, shift in zip(2 * np.pi * np.arange(views) / views, shifts, strict=True):
        right, up = (
            (across - axis - shift[1]) * PITCH,
            ((shape[0] - 1) / 2 + shift[0] - down[:, None]) * PITCH,
        )
        u, v, total = right * cosine - up * sine, up * cosine + right * sine, 0
        for x, y, z, radius, mu in spheres(scene):
            side, depth = x * np.cos(angle) + y * np.sin(angle), SAD - x * np.sin(angle) + y * np.cos(angle)
            along2 = (side * u + depth * SDD + z * v) ** 2 / (u**2 + v**2 + SDD**2)
            total = total + 2 * mu * np.sqrt(np.maximum(radius**2 - side**2 - depth**2 - z**2 + along2, 0))
        frames.append(total.reshape(shape[0], 2, shape[1], 2).mean(axis=(1, 3)))
    return np.array(frames), shifts


@dataclass(frozen=True)
class FaultyScanner:
    """Its axis, tilt, pixel gains and dead pixels are the same in every scan."""

    seed: int = 0
    shape: tuple = (32, 96)
    views: int = 90
    detector_blur: float = 0.5
    source_blur: float = 1.0

    @cached_property
    def _drawn(self):
        return np.random.default_rng([self.seed, 3]).uniform(0, 1, 2)

    @property
    def axis(self):
        return (self.shape[1] - 1) / 2 + (1.5 + 2 * self._drawn[0]) * (-1) ** self.seed

    @property
    def tilt_deg(self):
        return 0.6 + self._drawn[1]

    @property
    def gains(self):
        return 1 + 0.01 * np.random.default_rng([self.seed, 4]).standard_normal(self.shape)

    @property
    def dead(self):
        rng = np.random.default_rng([self.seed, 5])
        return tuple(rng.integers(4, length - 4, 3) for length in self.shape)

    def shifts(self, scene, jitter):
        return _integrals(self.shape, self.views, self.axis, self.tilt_deg, scene, jitter)[1]

    def frames(self, scene=0, *, air=4e4, jitter=0.0, drift=0.0, noise_seed=0):
        """Counts of the spheres of this `scene`. The tube's output falls by `drift` over the scan."""
        integrals = _integrals(self.shape, self.views, self.axis, self.tilt_deg, scene, jitter)[0]
        dimming = -np.log(np.linspace(1, 1 - drift, self.views))[:, None, None]
        frames = oracle.detect(
            integrals + dimming,
            (PITCH, PITCH),
            self.detector_blur,
            self.source_blur,
            air,
            0,
            [scene, noise_seed],
        )[1]
        frames *= self.gains
        frames[:, *self.dead] = 0
        return frames.astype(np.float32)

    def config(self, **sections):
        """What its user knows, and FDK of a few slices."""
        config = {
            "geometry": {
                "source_to_axis_mm": SAD,
                "source_to_detector_mm": SDD,
                "pixel_mm": PITCH,
                "angles_deg": {"start": 0, "step": 360 / self.views},
            },
            "volume": {"shape": [4, 80, 80], "voxel_mm": 0.25},
            "reconstruction": {"method": "fdk"},
        }
        return config | {name: config.get(name, {}) | values for name, values in sections.items()}
