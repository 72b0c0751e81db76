"""The width and MTF of a disc's edge."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from cbct_mbir.arrays import Array, Doubles
from cbct_mbir.errors import InputError
from cbct_mbir.evaluate.regions import Point, crop, distances_in_plane
from cbct_mbir.geometry import Grid

INNERMOST = 0.02  # of the radius: the paper fits from 0.1 to 10 mm around a disc of 5 mm
BINS_PER_VOXEL = 8
MTF_POINTS = 201


@dataclass(frozen=True, kw_only=True)
class Edge:
    fwhm_mm: float
    radius_mm: float
    contrast_per_mm: float  # inside less outside
    distance_mm: Doubles
    profile: Doubles
    fitted: Doubles
    frequency_per_mm: Doubles
    mtf: Doubles


def frequency_at(frequency: Doubles, mtf: Doubles, level: float) -> float | None:
    """Where the MTF first falls to this level."""
    below = np.flatnonzero(mtf < level)
    if not below.size or not below[0]:
        return None
    pair = [below[0], below[0] - 1]
    return float(np.interp(level, mtf[pair], frequency[pair]))


def _error_function(distance: Array, level: float, step: float, position: float, width: float) -> Array:
    """Equation 14, corrected so that `width` is the FWHM of its slope."""
    return np.asarray(level + step * special.erf(2 * np.sqrt(np.log(2)) * (distance - position) / width))


def measure_edge(volume: Array, grid: Grid, center_mm: Point, radius_mm: float) -> Edge:
    """In the slice through the centre, out to twice the radius."""
    image, part = crop(volume, grid, center_mm, (0, 2 * radius_mm, 2 * radius_mm))
    radii, voxel = distances_in_plane(part, center_mm), min(grid.voxel_mm[1:])
    near = (radii > INNERMOST * radius_mm) & (radii < 2 * radius_mm)
    distance, values = radii[near], image[0][near].astype(float)
    inside = distance < radius_mm
    if min(inside.sum(), (~inside).sum()) < 8:
        raise InputError(f"Too few voxels lie on each side of an edge of --radius-mm {radius_mm:g}.")
    inner, outer = values[inside].mean(), values[~inside].mean()
    guess = np.array([(inner + outer) / 2, (outer - inner) / 2, radius_mm, 3 * voxel])
    size = abs(guess[1]) or 1.0

    def misfit(parameters: Array) -> Array:
        return np.asarray((_error_function(distance, *parameters) - values) / size)

    fit = optimize.least_squares(
        misfit,
        guess,
        x_scale=[size, size, voxel, voxel],
        bounds=([-np.inf, -np.inf, 0, 1e-3 * voxel], np.inf),
    )
    _, step, position, width = map(float, fit.x)
    if not (abs(position - radius_mm) < radius_mm / 2 and width < 1.5 * radius_mm) or abs(step) <= (
        6 * size * fit.fun.std() / np.sqrt(inside.sum())
    ):
        raise InputError(
            f"No edge was found {radius_mm:g} mm from the centre. Check --center-mm and --radius-mm."
        )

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
    # Flat over the inner half, so that ringing counts in full while the noise further out does not.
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
        fitted=_error_function(centres, *fit.x),
        frequency_per_mm=frequency,
        mtf=spectrum / spectrum[0],
    )
