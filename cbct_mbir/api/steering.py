"""Checks the `start`, `prior` and `callback` of `reconstruct`, and converts them for the solve."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.api.values import Volume, as_stored
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.regions import overlap, resample
from cbct_mbir.recon.solve.steering import Steering
from cbct_mbir.runtime.arrays import Floats, as_floats


def _checked(name: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.asarray(values)
    if array.shape != shape or array.dtype.kind not in "biuf":
        found = f"{array.dtype} of shape {array.shape}" if array.ndim else type(values).__name__
        raise InputError(f"{name} must be real numbers in the volume's shape, {shape}, not {found}.")
    if not np.isfinite(array := as_floats(array)).all():
        raise InputError(f"{name} holds NaN or infinite values.")
    return array


def _start_on(start: Volume | ArrayLike, grid: Grid) -> Floats:
    """The starting volume on this grid, with NaN where a `Volume` does not reach."""
    if not isinstance(start, Volume):
        return _checked("`start`", start, grid.shape)
    stored, values = as_stored(start), np.full(grid.shape, np.nan, np.float32)
    common = overlap(grid, stored.grid)
    part = _checked("`start`", resample(stored.values, stored.grid, common), common.shape)
    values.transpose(1, 2, 0)[grid.place_of(common)] = part.transpose(1, 2, 0)
    return values


def _denoised(prior: Callable[[Floats], ArrayLike], volume: Floats) -> Floats:
    return _checked("What `prior` returns", prior(volume), volume.shape)


def steering_of(
    start: Volume | ArrayLike | None,
    prior: Callable[[Floats], ArrayLike] | None,
    callback: Callable[[Floats], object] | None,
) -> Steering:
    """The additions to a solve that these arguments of `reconstruct` ask for."""
    for name, function in (("prior", prior), ("callback", callback)):
        if function is not None and not callable(function):
            raise InputError(f"`{name}` must be a function of a volume, not {type(function).__name__}.")
    return Steering(
        start=None if start is None else partial(_start_on, start),
        denoiser=None if prior is None else partial(_denoised, prior),
        callback=None if callback is None else partial(callback),  # an object that can be called may be falsy
    )
