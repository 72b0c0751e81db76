"""Variance and noise power spectrum in a uniform region."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.metrics.regions import Point, crop, distances_in_plane
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.runtime.lazy_volume import Voxels


@dataclass(frozen=True, kw_only=True)
class Noise:
    """The statistics of a uniform region."""

    mean: float  # 1/mm
    variance: float  # 1/mm^2
    voxels: int
    frequency_per_mm: Doubles
    power: Doubles  # averaged over direction; (1/mm)^2 mm^2
    power_2d: Doubles  # zero frequency in the middle; it integrates to the variance


def measure_noise(
    volume: Voxels, grid: Grid, center_mm: Point, radius_mm: float, height_mm: float = 0.0
) -> Noise:
    """Measure the noise in a cylinder along z. With no height, uses the slice through its centre."""
    images, part = crop(volume, grid, center_mm, (height_mm / 2, radius_mm, radius_mm))
    radii = distances_in_plane(part, center_mm)
    values = images[:, radii < radius_mm].astype(float)
    if values.shape[1] < 8:
        raise InputError(f"A radius of {radius_mm:g} mm holds too few voxels to measure noise.")
    # Without a taper, the rim would leak power from strong frequencies into weak ones.
    taper = np.sin(np.pi / 2 * np.clip((1 - radii / radius_mm) / 0.3, 0, 1)) ** 2
    _, dy, dx = grid.voxel_mm
    spectra = np.abs(fft.fft2((images - values.mean()) * taper)) ** 2
    power = fft.fftshift(spectra.mean(axis=0)) * dy * dx / np.sum(taper**2)
    fy, fx = (
        fft.fftshift(fft.fftfreq(count, size)) for count, size in zip(power.shape, (dy, dx), strict=True)
    )
    step = 1 / min(power.shape[0] * dy, power.shape[1] * dx)
    rings = np.round(np.hypot(fy[:, None], fx) / step).astype(int).ravel()
    kept = int(0.5 / max(dy, dx) / step) + 1
    return Noise(
        mean=float(values.mean()),
        variance=float(values.var(ddof=1)),
        voxels=values.size,
        frequency_per_mm=np.arange(kept, dtype=float) * step,
        power=(np.bincount(rings, power.ravel()) / np.maximum(np.bincount(rings), 1))[:kept],
        power_2d=power,
    )
