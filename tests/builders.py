"""Small product objects, made from the oracle's descriptions."""

from functools import lru_cache

import numpy as np

from cbct_mbir.config.validation import validate
from cbct_mbir.geometry import Scanner
from cbct_mbir.io.configs.layers import user_layers
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config


def load_config(files, overrides=()):
    return validate(user_layers(files, overrides))


def scanner_of(exact):
    return Scanner(
        source_to_axis_mm=exact.sad,
        source_to_detector_mm=exact.sdd,
        shape=exact.shape,
        pixel_mm=exact.pixel,
        angles_deg=tuple(map(float, exact.degrees)),
        central_row=exact.centre[0],
        axis_column=exact.centre[1],
    )


def scan_of(exact, photons, air=1e6, **sections):
    config = Config.model_validate(sections)
    frames = (photons / air).astype(np.float32)
    return Scan(
        scanner=scanner_of(exact),
        system=config.system,
        air_photons=air,
        transmission=lambda views: frames[views].copy(),
        config=config,
    )


def voxelised(grid, spheres, samples=4):
    """Spheres on the grid, as [z, y, x]. A one-slice grid gets discs."""
    return _voxelised(grid, tuple(map(tuple, spheres)), samples).copy()


@lru_cache(16)
def _voxelised(grid, spheres, samples):
    def fine(axis, count):
        offsets = ((np.arange(count) + 0.5) / count - 0.5) * grid.voxel_mm[axis]
        return (grid.centres_mm(axis)[:, None] + offsets).ravel()

    layers = samples if grid.shape[0] > 1 else 1
    z, y, x = np.ix_(fine(0, layers), fine(1, samples), fine(2, samples))
    total = sum(mu * ((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2 < r**2) for a, b, c, r, mu in spheres)
    shape = (grid.shape[0], layers, grid.shape[1], samples, grid.shape[2], samples)
    return total.reshape(shape).mean((1, 3, 5)).astype(np.float32)


def native(volume):
    return np.ascontiguousarray(volume.transpose(1, 2, 0), np.float32)


def relative_error(value, truth):
    return np.linalg.norm(np.subtract(value, truth, dtype=float)) / np.linalg.norm(np.asarray(truth, float))


def adjoint_mismatch(operator, shape, seed=0):
    """<Ax, y> against <x, A^T y> for zero-mean x, with y near Ax so that the product is not near zero."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape, np.float32)
    ax = operator.forward(x.copy()).astype(float)
    y = (ax + ax.std() * rng.standard_normal(ax.shape)).astype(np.float32)
    scale = np.linalg.norm(ax) * np.linalg.norm(y)
    return (
        abs(np.vdot(ax, y) - np.vdot(x.astype(float), operator.adjoint(y.copy()))) / scale if scale else 0.0
    )


def dense(apply, shape):
    """The matrix of a linear function on arrays of this shape."""
    units = np.eye(int(np.prod(shape)), dtype=np.float32)
    return np.stack([np.asarray(apply(unit.reshape(shape)), float).ravel() for unit in units], axis=1)


class Recorder(Checkpointer):
    """Keeps a solve's volume at its start and after each iteration, as [y, x, z] on the working grid."""

    def watching(self, state):
        self.volumes = [on_host(state.volume).copy()]
        return super().watching(state)

    def after_iteration(self, state):
        self.volumes.append(on_host(state.volume).copy())


def assert_never_rises(costs, rounding):
    """`rounding` is relative to the last cost. The whole fall must stand far above it."""
    allowed = rounding * costs[-1]
    assert np.diff(costs).max() <= allowed
    assert costs[0] - costs[-1] > 100 * allowed
