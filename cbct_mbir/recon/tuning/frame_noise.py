"""Measures the noise in the frames, which is often more than their gain implies.

Behind the object a hardened beam carries its signal in fewer photons, and readout noise is seldom given. So
the upper frequencies are fitted as a sum of quantum noise, white noise and the tail of the object's detail.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from scipy import fft, ndimage

from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.noise_power import quantum_noise_power
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.scan import Scan

FEWEST_ROWS = 8  # fewer say nothing of axial frequencies, and the object is then taken as constant along z
LEVEL_SMOOTHING = 6.0  # pixels, as a standard deviation: dividing by a rougher level would add false detail
DARK_ALLOWANCE = 0.2  # a share of the typical signal, added to the level so that dark rays do not dominate
TAPERED_SHARE = 0.25  # the share of a frame that is faded out, so that its borders add no detail
BUSY_FACTOR = 4.0  # this times the usual local variance marks a sharp edge, whose aliasing looks like noise
LOWEST_FITTED = 0.3  # a share of the highest frequency; below it, the object outweighs the noise
# Frequencies closer to either axis than this share of their magnitude are not fitted: vertical and horizontal
# edges put their power there.
NEAR_AXIS = 0.2
FITTED_RINGS = 16
POWER_TOLERANCE = 1.2  # a ring's power is measured no better than this


def cosine_power(frames: Array) -> Doubles:
    """The mean square of the frames' cosine transforms, as [axial, transaxial]; one row if they have few."""
    is_2d = frames.shape[1] >= FEWEST_ROWS
    power = np.square(fft.dctn(frames, axes=(1, 2) if is_2d else (2,), norm="ortho")).mean(
        axis=0, dtype=float
    )
    return np.asarray(power if is_2d else power.mean(axis=0, keepdims=True))


def cosine_frequencies(scan: Scan) -> tuple[Doubles, Doubles]:
    """The axial and transaxial frequencies of a frame's cosine transform, in 1/mm at the detector."""
    (rows, columns), (down, across) = scan.scanner.shape, scan.scanner.pixel_mm
    return np.arange(rows) / (2 * rows * down), np.arange(columns) / (2 * columns * across)


def _fitted_shapes(scan: Scan) -> tuple[Array, Array]:
    """The spectra of quantum noise, white noise and detail, and the ring that each frequency is fitted in."""
    (axial, transaxial), pitch = cosine_frequencies(scan), scan.scanner.pixel_mm
    quantum = quantum_noise_power(scan.blur, pitch, axial, transaxial)
    if len(axial) < FEWEST_ROWS:
        axial, quantum = axial[:1], quantum.mean(axis=0, keepdims=True)
    down, across = axial[:, None] * pitch[0], transaxial * pitch[1]
    radius, passed = np.hypot(down, across), np.abs(scan.blur.total(axial, transaxial))
    usable = (radius > 0) & ((np.minimum(down, across) >= NEAR_AXIS * radius) | (len(axial) == 1))
    if scan.deblurred:  # the threshold has emptied the rest
        usable &= passed > 2 * scan.config.deblur.cutoff
    place = radius / max(radius[usable].max(initial=0), 1e-9)
    rings = np.digitize(place, np.linspace(LOWEST_FITTED, 1, FITTED_RINGS + 1)[:-1]) * usable
    detail = (passed * np.sinc(down) * np.sinc(across)) ** 2 / np.maximum(radius, 1e-9) ** (
        3 + (len(axial) > 1)
    )
    high_pass = (1 - np.exp(-2 * (np.pi * LEVEL_SMOOTHING * radius) ** 2)) ** 2
    return np.array([quantum, np.ones_like(quantum), detail]) * high_pass, rings


def _smoothed(frames: Floats) -> Floats:
    down = LEVEL_SMOOTHING if frames.shape[1] >= FEWEST_ROWS else 0
    return ndimage.gaussian_filter(frames, (0, down, LEVEL_SMOOTHING))


def _tukey(count: int) -> Doubles:
    """A Tukey window without its two end zeros. SciPy's is in a module that is very slow to import."""
    inward = np.minimum(np.arange(count) + 1, count - np.arange(count)) / (count + 1)
    return np.asarray(np.sin(np.pi * np.minimum(inward / TAPERED_SHARE, 0.5)) ** 2)


def _weights(photons: Floats, level: Floats, typical: float) -> Floats:
    """Smooth weights that turn readings into relative ones, and fade out borders and the strongest edges."""
    weights = 1 / (np.maximum(level, FEWEST_PHOTONS) + np.float32(DARK_ALLOWANCE * typical))
    activity = _smoothed(((photons - level) * weights) ** 2)
    busy = BUSY_FACTOR * float(np.percentile(activity, 60)) + 1e-20
    down, across = map(_tukey, photons.shape[1:])
    taper = np.outer(down if len(down) >= FEWEST_ROWS else 1, across)
    return as_floats(weights * taper / (1 + activity / busy))


@dataclass(frozen=True)
class FrameNoise:
    """The measured noise: quantum noise, as a multiple of what the gain implies, and white readout noise."""

    quantum_scale: float
    readout_variance: float  # in photons squared

    @classmethod
    def of(cls, scan: Scan, photons: Floats, typical: float) -> Self:
        """Fit the frames' noise. It is at least what the settings imply, unless the gain is only assumed."""
        given = np.array([1.0, scan.system.readout_noise_photons**2, 0.0])
        shapes, rings = _fitted_shapes(scan)
        if len(np.unique(rings)) <= FITTED_RINGS // 2:  # too small a frame to separate the three spectra
            return cls(*given[:2].tolist())
        level = _smoothed(photons)
        weights = _weights(photons, level, typical)
        shapes[0] *= np.mean(weights**2 * np.maximum(level, FEWEST_PHOTONS))
        shapes[1] *= np.mean(weights**2)
        power, *sums = (
            np.bincount(rings.ravel(), values.ravel())[1:]
            for values in (cosine_power((photons - level) * weights), *shapes)
        )
        # Each ring counts by its relative error.
        terms = np.array(sums).T[power > 0] / power[power > 0, None]
        least = given * (not scan.gain_is_assumed)
        if not terms.size:
            return cls(*least[:2].tolist())
        sizes = np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
        excess = scipy.optimize.nnls(terms / sizes, 1 - terms @ least)[0] / sizes
        # A slightly wrong blur misleads the fit in the highest rings, so cap the noise at each ring's power.
        room = (POWER_TOLERANCE - terms @ least) / np.maximum(terms[:, :2] @ excess[:2], 1e-30)
        return cls(*(least + np.clip(room.min(), 0, 1) * excess)[:2].tolist())
