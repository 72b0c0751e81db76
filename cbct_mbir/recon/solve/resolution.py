"""Converts between beta and the width of an edge, through the predicted transfer function."""

import math

import numpy as np
import scipy
from scipy import special

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, gaussian
from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.runtime.warnings import warn

SAMPLES = 1024  # frequencies in the integral over an edge's spectrum
# beta is sought between these multiples of `DataSpectrum.unit_beta`.
WEAKEST, STRONGEST = 1e-5, 1e7


def fitted_width_mm(frequency: Doubles, kept: Doubles) -> float:
    """The FWHM of the Gaussian blur whose edge best fits that of the transfer function `kept`.

    The frequencies are the midpoints of equal steps from zero, and nothing is kept beyond them.
    """
    highest = frequency[-1] + frequency[0]

    def misfit(log_width: float) -> float:
        """The squared difference of the two edges, by Parseval."""
        width = np.exp(log_width)
        within = np.mean(((kept - gaussian(frequency, width)) / frequency) ** 2) * highest
        # The Gaussian's tail beyond `highest`, where the image has nothing.
        rate = np.pi * width / np.sqrt(2 * np.log(2))
        beyond = np.exp(-((rate * highest) ** 2)) / highest - rate * np.sqrt(np.pi) * special.erfc(
            rate * highest
        )
        return float(within + beyond)

    bounds = (np.log(0.1 / highest), np.log(SAMPLES / 8 / highest))
    return float(np.exp(scipy.optimize.minimize_scalar(misfit, bounds=bounds, method="bounded").x))


def edge_width_mm(spectrum: DataSpectrum, beta: float) -> float:
    """The fitted width of a transaxial edge, in a solve with this beta."""
    voxel = spectrum.voxel_mm[2]
    highest = 0.5 / min(voxel, spectrum.scanner.pixel_at_axis_mm[1])
    frequency = (np.arange(SAMPLES) + 0.5) / SAMPLES * highest
    kept, held = spectrum.passed(beta, ZERO, frequency)[0], frequency * voxel <= 0.5
    # A voxel holds the mean over its box. Past the grid's Nyquist frequency, only that aperture varies.
    return fitted_width_mm(frequency, np.where(held, kept, kept[held][-1]) * np.sinc(frequency * voxel))


def beta_range(spectrum: DataSpectrum) -> tuple[float, float]:
    """The logarithms of the least and the greatest beta that are worth trying."""
    return math.log(WEAKEST * spectrum.unit_beta), math.log(STRONGEST * spectrum.unit_beta)


def beta_for(spectrum: DataSpectrum, width_mm: float) -> float:
    """The beta whose edges are this wide, or as near to that as can be reached."""
    low, high = beta_range(spectrum)
    # Nearer to the limit than this, beta vanishes and noise takes over for no gain in sharpness.
    finest, coarsest = 1.03 * edge_width_mm(spectrum, np.exp(low)), edge_width_mm(spectrum, np.exp(high))
    if not finest <= width_mm < coarsest:
        reachable = min(max(width_mm, finest), 0.99 * coarsest)
        warn(
            "reconstruction.resolution_mm of %.3g is out of reach of these pixels, voxels and blur; "
            "using %.3g.",
            *(width_mm, reachable),
        )
        width_mm = reachable
    return float(
        np.exp(scipy.optimize.brentq(lambda b: edge_width_mm(spectrum, np.exp(b)) - width_mm, low, high))
    )


def nominal_width_mm(scanner: Scanner, voxel_mm: float, blur: Blur) -> float:
    """The nominal edge width: 1.5 voxels, 1.5 pixels or 0.7 of the blur's FWHM, whichever is widest."""
    frequency = np.linspace(0, 1 / scanner.pixel_mm[1], SAMPLES)
    halved = frequency[np.abs(blur.total(ZERO, frequency)[0]) < 0.5]
    blur_mm = 2 * np.log(2) / (np.pi * halved[0] * scanner.magnification) if len(halved) else 0.0
    return float(max(1.5 * voxel_mm, 1.5 * scanner.pixel_at_axis_mm[1], 0.7 * blur_mm))
