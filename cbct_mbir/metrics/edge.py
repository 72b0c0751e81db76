"""The width and MTF of a disc's edge."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.regions import Point, crop, distances_in_plane
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.runtime.lazy_volume import Voxels

INNERMOST = 0.01  # of the fit's outer radius: the paper fits from 0.1 to 10 mm around a disc of 5 mm
BINS_PER_VOXEL = 8  # a round edge crosses voxels at every offset, so it is sampled finely
MTF_POINTS = 201  # up to the grid's Nyquist frequency


@dataclass(frozen=True, kw_only=True)
class Edge:
    """A disc's edge: its profile, the error function that fits it, and its MTF."""

    fwhm_mm: float
    radius_mm: float
    contrast_per_mm: float  # inside minus outside
    distance_mm: Doubles
    profile: Doubles
    fitted: Doubles
    frequency_per_mm: Doubles
    mtf: Doubles


def frequency_at(frequency: Doubles, mtf: Doubles, level: float) -> float | None:
    """The frequency at which the MTF first falls below `level`. None if it never does, or starts below."""
    below = np.flatnonzero(mtf < level)
    if not below.size or not below[0]:
        return None
    pair = [below[0], below[0] - 1]
    return float(np.interp(level, mtf[pair], frequency[pair]))


def _error_function(distance: Array, level: float, step: float, position: float, width: float) -> Array:
    """The edge model of the paper's equation 14, corrected so that `width` is the FWHM of its slope."""
    return np.asarray(level + step * special.erf(2 * np.sqrt(np.log(2)) * (distance - position) / width))


class _Fit(NamedTuple):
    parameters: Array
    misfit: float  # RMS, relative to the step
    distance: Array
    values: Array


def _fit(radii: Array, image: Array, expected: float, limit: float, voxel: float) -> _Fit | None:
    """Fit the edge model to the voxels within the radius `limit`. None unless they show a clear edge."""
    near = (radii > INNERMOST * limit) & (radii < limit)
    distance, values = radii[near], image[near].astype(float)
    inside = distance < expected
    if min(inside.sum(), (~inside).sum()) < 8:
        return None
    inner, outer = values[inside].mean(), values[~inside].mean()
    size = abs(outer - inner) / 2 or 1.0

    def misfit(parameters: Array) -> Array:
        return np.asarray((_error_function(distance, *parameters) - values) / size)

    guess = [(inner + outer) / 2, (outer - inner) / 2, expected, 3 * voxel]
    bounds = ([-np.inf, -np.inf, 0, 1e-3 * voxel], np.inf)
    fit = scipy.optimize.least_squares(misfit, guess, x_scale=[size, size, voxel, voxel], bounds=bounds)
    _, step, position, width = fit.x
    spread = size * fit.fun.std()
    # Where voxels are finer than the pixels, neighbours share their noise, and count as fewer.
    left = np.zeros_like(radii)
    left[near] = fit.fun
    shared = np.clip(np.sum(left[:, 1:] * left[:, :-1]) / (np.sum(left**2) + 1e-300), 0, 0.99)
    independent = (distance < position).sum() * (1 - shared) if position < limit else 0
    is_clear = independent and abs(step) > max(6 * spread / np.sqrt(independent), 1e-4 * np.abs(values).max())
    if not (is_clear and 0.1 * limit < position < 0.9 * limit and width < 1.5 * position):
        return None
    return _Fit(fit.x, spread / abs(step), distance, values)


def measure_edge(volume: Voxels, grid: Grid, center_mm: Point, radius_mm: float) -> Edge:
    """Measure the edge of a disc, in the slice through its centre.

    Fits out to twice `radius_mm`, and also out to `radius_mm` in case the disc is smaller. The better fit is
    kept.
    """
    image, part = crop(volume, grid, center_mm, (0, 2 * radius_mm, 2 * radius_mm))
    radii, voxel = distances_in_plane(part, center_mm), min(grid.voxel_mm[1:])
    fits = [_fit(radii, image[0], limit / 2, limit, voxel) for limit in (2 * radius_mm, radius_mm)]
    best = min(filter(None, fits), key=lambda fit: fit.misfit, default=None)
    if best is None:
        raise InputError(
            f"No edge was found near {radius_mm:g} mm from the centre. Check --center-mm and --radius-mm."
        )
    parameters, _, distance, values = best
    _, step, position, width = map(float, parameters)

    pitch = voxel / BINS_PER_VOXEL
    bins = (distance / pitch).astype(int)
    counts = np.bincount(bins)
    centres, means = (
        np.bincount(bins, weights)[counts > 0] / counts[counts > 0] for weights in (distance, values)
    )
    reach = 0.8 * min(position, centres[-1] - position)
    offsets = np.arange(-reach, reach, pitch)
    spread = np.diff(np.interp(position + offsets, centres, means))
    middles = offsets[1:] - pitch / 2
    # The taper is flat over the inner half, so that ringing counts in full but noise further out does not.
    spread *= np.sin(np.pi / 2 * np.clip(2 - 2 * np.abs(middles) / reach, 0, 1)) ** 2
    frequency = np.linspace(0, 0.5 / voxel, MTF_POINTS)
    spectrum = (
        np.abs(np.exp(-2j * np.pi * np.outer(frequency, middles)) @ spread) / np.sinc(frequency * pitch) ** 2
    )
    return Edge(
        fwhm_mm=width,
        radius_mm=position,
        contrast_per_mm=-2 * step,
        distance_mm=centres,
        profile=means,
        fitted=_error_function(centres, *parameters),
        frequency_per_mm=frequency,
        mtf=spectrum / spectrum[0],
    )
