"""Exact cone-beam scans of an upright rod with beads in it, to which the faults of a real bench are added."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import cbct_mbir
from tests import oracle

MU, AIR = 0.04, 4e4
EXACT = oracle.Scanner(120.0, 240.0, (16, 64), (0.8, 0.8), np.arange(72) * 5.0)
BEADS = ((3.5, -2.5, 0, 2, 0.04), (-3, 3, 1, 1.5, -0.02), (-1.5, -4.5, -1.5, 1.2, 0.06))
ACROSS, TURN = np.linspace(-1, 1, 64), np.radians(EXACT.degrees)[:, None, None]


def rod_integrals(exact, x, y, radius, mu):
    """Of an endless rod; x and y may vary by view."""
    angle = np.radians(exact.degrees)[:, None, None]
    u = ((np.arange(4 * exact.shape[1]) + 0.5) / 4 - 0.5 - exact.centre[1]) * exact.pixel[1]
    v = (exact.centre[0] - np.arange(exact.shape[0]))[:, None] * exact.pixel[0]
    across, depth = x * np.cos(angle) + y * np.sin(angle), exact.sad - x * np.sin(angle) + y * np.cos(angle)
    level = np.hypot(u, exact.sdd)
    chords = 2 * np.sqrt(np.maximum(radius**2 - ((across * exact.sdd - depth * u) / level) ** 2, 0))
    return mu * (chords * np.hypot(level, v) / level).reshape(-1, *exact.shape, 4).mean(axis=3)


@cache
def _integrals(radius, shape, shift, step, views):
    exact = replace(EXACT, shape=shape, shift=shift, degrees=np.arange(views) * step)
    return exact, oracle.line_integrals(exact, BEADS, 2) + rod_integrals(exact, 0.8, -0.4, radius, MU)


@dataclass(frozen=True)
class Rod:
    radius: float = 8.0
    shape: tuple = EXACT.shape
    shift: tuple = (0.0, 0.0)
    step: float = 5.0
    views: int = 72
    air: float = AIR

    @property
    def exact(self):
        return _integrals(self.radius, self.shape, self.shift, self.step, self.views)[0]

    @property
    def integrals(self):
        return _integrals(self.radius, self.shape, self.shift, self.step, self.views)[1]

    def frames(self, beam=1.0, integrals=None):
        """`beam` scales the fluence by view, row or column."""
        paths = (self.integrals if integrals is None else integrals) - np.log(beam)
        return oracle.detect(paths, self.exact.pixel, 0.9, 1.1, self.air)[1]

    def flat(self, beam=1.0):
        paths = np.zeros((1, *self.shape)) - np.log(beam)
        return oracle.detect(paths, self.exact.pixel, 0.9, 1.1, self.air)[0][0]

    def config(self, geometry=None, scan=None, **reconstruction):
        return {
            "geometry": {**self.exact.config(), "angles_deg": self.exact.degrees, **(geometry or {})},
            "scan": scan or {},
            "system": {"detector_blur_fwhm_mm": 0.9, "source_blur_fwhm_mm": 1.1},
            "volume": {"shape": [4, 52, 52], "voxel_mm": 0.4},
            "reconstruction": {"method": "fdk", **reconstruction},
        }

    def reconstruct(self, frames, flat=None, **settings):
        return cbct_mbir.reconstruct(frames, self.config(**settings), flat=flat, backend="cpu")


def body(volume):
    """The voxels of the plain rod, over its true attenuation."""
    z, y, x = np.meshgrid(*((np.arange(n) - (n - 1) / 2) * 0.4 for n in volume.values.shape), indexing="ij")
    plain = np.hypot(x - 0.8, y + 0.4) < 6.6
    for a, b, c, radius, _ in BEADS:
        plain &= np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2) > radius + 1.2
    return volume.values[plain] / MU


@cache
def clean_spread(method):
    return body(Rod().reconstruct(Rod().frames(), method=method)).std()


def assert_clean(volume, method="fdk"):
    """The rod has its true attenuation, and about the noise of a faultless scan."""
    assert abs(body(volume).mean() - 1) < 0.01
    assert body(volume).std() < 1.5 * clean_spread(method)
