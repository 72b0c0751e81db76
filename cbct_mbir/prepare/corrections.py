"""Corrections to transmission frames: rings, beam hardening and the detector's tilt."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.runtime.arrays import Floats

RING_COLUMNS = 5  # a wider median takes more of the object's own curvature for stripes
STRONGEST_RING = 0.1  # anything stronger is taken for the object
FLATTEST_HARDENING = 0.25  # of the slope at zero; a true correction steepens


def ring_gains(mean: Floats) -> Floats:
    """The factors that remove narrow stripes from the mean of all views, where only rings stand still."""
    logarithm = np.log(np.maximum(mean, 1e-6))
    # A median follows a slope exactly, stripes and all, so the slope is taken out first.
    level = ndimage.median_filter(logarithm, (1, RING_COLUMNS), mode="nearest")
    detail = logarithm - ndimage.gaussian_filter1d(level, 2, mode="nearest")
    stripes = detail - ndimage.median_filter(detail, (1, RING_COLUMNS), mode="nearest")
    return np.exp(-np.where(np.abs(stripes) < STRONGEST_RING, stripes, 0)).astype(np.float32)


def correct_hardening(transmission: Floats, coefficients: Sequence[float]) -> Floats:
    """l becomes c1 l + c2 l^2 + ..., continued straight from where that flattens.

    Starved rays lie far beyond the range that a polynomial was fitted over, where it may turn back.
    """
    polynomial, tried = np.polynomial.Polynomial((0, *coefficients)), np.linspace(0, 21, 211)
    least_slope = FLATTEST_HARDENING * abs(coefficients[0])
    limit = tried[polynomial.deriv()(tried) < least_slope].min(initial=np.inf)
    integrals = -np.log(np.maximum(transmission, 1e-9))
    corrected = polynomial(np.minimum(integrals, limit)) + least_slope * np.maximum(integrals - limit, 0)
    return np.asarray(np.exp(-np.clip(corrected, -5, 40)), np.float32)


class TiltCorrection:
    """Turns frames about the point where the central ray lands.

    It takes three shears, each a Fourier shift. Unlike interpolation, that neither blurs the image nor
    changes the spectrum of its noise.
    """

    def __init__(self, scanner: Scanner, tilt_deg: float) -> None:
        angle, (down, across) = np.radians(tilt_deg), scanner.pixel_mm
        up, right = scanner.rows_mm, scanner.columns_mm
        shifts = (
            np.abs(right).max() * abs(np.sin(angle)) / down,
            np.abs(up).max() * abs(np.sin(angle)) / across,
        )
        rows, columns = (
            fft.next_fast_len(n + 32 + 4 * int(shift + 1), real=True)
            for n, shift in zip(scanner.shape, shifts, strict=True)
        )
        self.padding = PaddedFrame(frame=scanner.shape, shape=(rows, columns), pixel_mm=scanner.pixel_mm)

        def positions(size: int, length: int) -> Floats:
            """The far half of the padding lies before the frame."""
            index = np.arange(size, dtype=np.float32)
            return np.where(index < (size + length) / 2, index, index - size)

        height = (scanner.central_row - positions(rows, scanner.shape[0])) * down
        offset = (positions(columns, scanner.shape[1]) - scanner.axis_column) * across
        sideways, downwards = np.tan(angle / 2) * height / across, np.sin(angle) * offset / down
        self.along_rows = np.exp(2j * np.pi * np.outer(sideways, fft.rfftfreq(columns))).astype(np.complex64)
        self.along_columns = np.exp(2j * np.pi * np.outer(fft.rfftfreq(rows), downwards)).astype(np.complex64)

    def apply(self, frame: Floats) -> Floats:
        """The frame that an upright detector would have seen."""
        padding = self.padding.extend(frame[None])
        for axis, phases in ((2, self.along_rows), (1, self.along_columns), (2, self.along_rows)):
            padding = fft.irfft(fft.rfft(padding, axis=axis) * phases, padding.shape[axis], axis=axis)
        return np.asarray(self.padding.crop(padding)[0], np.float32)
