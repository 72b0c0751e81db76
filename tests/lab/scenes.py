"""Random scans of spheres, on disk, for the tests of the preview."""

from contextlib import contextmanager

import numpy as np

from cbct_mbir.io.configs.layers import mapping_layer
from cbct_mbir.io.scans.opening import open_scan
from cbct_mbir.jobs.explore import Explorer
from cbct_mbir.projector.cpu import CpuBackend
from tests import oracle, orbits

SHAPE, DEGREES = (40, 72), np.arange(0, 360, 4.0)


def random_spheres(rng):
    """A ball with small spheres in it, some of them in every slice within 5 mm of the middle."""
    small = [(*rng.uniform(-5, 5, 2), z, rng.uniform(1.5, 2.2), 0.06) for z in np.arange(-5, 6, 2.0)]
    return [(*rng.uniform(-1, 1, 2), 0, 10.5, 0.03), *small]


def write_scene(path, seed, axis_shift=0.0, tilt_deg=0.0, gain_error=0.0):
    """Write a scan whose detector is shifted and rolled. Returns the config that is true of it."""
    rng, turn = np.random.default_rng(seed), np.radians(tilt_deg)
    vectors = orbits.circle_vectors(DEGREES)
    across, down = vectors[:, 2].copy(), vectors[:, 3].copy()
    vectors[:, 2], vectors[:, 3] = (
        np.cos(turn) * across - np.sin(turn) * down,
        np.cos(turn) * down + np.sin(turn) * across,
    )
    vectors[:, 1] -= axis_shift * vectors[:, 2]
    frames = orbits.detected(orbits.vector_integrals(vectors, SHAPE, random_spheres(rng), 1))
    oracle.write_scan(path, frames * (1 + gain_error * rng.standard_normal(SHAPE)), DEGREES)
    config = orbits.config_of(
        {**orbits.CIRCLE, "axis_column": (SHAPE[1] - 1) / 2 + axis_shift, "tilt_deg": tilt_deg}
    )
    return config | {"volume": {}}


@contextmanager
def exploring(path, config, at_any_height=True):
    with open_scan(path, [mapping_layer(config)]) as source:
        yield Explorer(source, CpuBackend(), auto=False, needs_gain=True, at_any_height=at_any_height)


def slice_with(explorer, height_mm=None, seconds=np.inf, **sections):
    config = explorer.config_with([mapping_layer(sections)])
    assert explorer.can_follow(config)
    return explorer.slice(config, height_mm, seconds)


def merged(config, **sections):
    return config | {name: config.get(name, {}) | values for name, values in sections.items()}
