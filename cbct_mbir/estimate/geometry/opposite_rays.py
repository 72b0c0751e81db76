"""Measures how well each ray matches its opposite, for a trial axis, detector roll and direction."""

import math

import numpy as np
import scipy

from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array

# Cubic interpolation, as [tap, power]. It smooths noise far less unevenly than linear interpolation does.
CATMULL_ROM = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]).T / 2
UNMATCHED = 1e3  # stands in for an infinite mismatch, which a search cannot work with


def standard_error(residuals: Array, slopes: Array) -> float | None:
    """The standard error of a least-squares parameter, by the sandwich estimate. None if nothing fixes it.

    `slopes` are the residuals' derivatives. The errors within a row of either may be correlated in any way.
    """
    information = float(np.sum(slopes**2))
    return float(np.linalg.norm((residuals * slopes).sum(axis=1)) / information) if information else None


def _continued_past_the_arc(band: Array, angles: Array) -> tuple[Array, Array]:
    """Extrapolate a view at each end of a short scan, so that a bare half turn meets its opposite."""
    gaps = np.diff(angles, append=angles[0] + 360)
    last, step = int(gaps.argmax()), float(np.median(gaps))
    if gaps[last] < 8 * step:
        return band, angles
    ends = [(last, last - 1, 1.05 * step), ((last + 1) % len(angles), (last + 2) % len(angles), -1.05 * step)]
    views = [band[end] + 1.05 * (band[end] - band[inner]) for end, inner, _ in ends]
    angles = np.append(angles, [(angles[end] + beyond) % 360 for end, _, beyond in ends])
    return np.concatenate([band, views])[angles.argsort()], np.sort(angles)


class OppositeRays:
    """A sinogram that can be compared with its own mirror image."""

    def __init__(self, band: Array, scanner: Scanner, *, is_lenient: bool = False) -> None:
        """Take a `band` of rows around the orbit's plane, from views at distinct, increasing angles.

        `is_lenient` accepts rays shared by the two sides that are few or nearly alike, as in a half-fan scan.
        """
        self.band, self.scanner, self.is_lenient = band, scanner, is_lenient
        self.angles = np.array(scanner.angles_deg)
        if is_lenient:
            self.band, self.angles = _continued_past_the_arc(band, self.angles)
        self.wrapped = np.append(self.angles, self.angles[0] + 360)
        gaps = np.diff(self.wrapped)
        self.is_close = gaps < 2.5 * np.median(gaps)
        self.kept_key: tuple[float, int, int] | None = None

    def sinogram(self, axis: float, tilt_deg: float) -> Array:
        """The sinogram along the line in which the orbit's plane meets the detector."""
        rows, columns = self.scanner.shape
        slope = np.tan(np.radians(tilt_deg)) * self.scanner.pixel_mm[1] / self.scanner.pixel_mm[0]
        row = np.clip(self.scanner.central_row + (np.arange(columns) - axis) * slope, 0, rows - 1)
        above, below = (self.band[:, index.astype(int), np.arange(columns)] for index in (row, np.ceil(row)))
        return np.asarray(above + (below - above) * (row % 1))

    def _offsets(self, axis: float, stride: int = 1) -> Array:
        """The distances from the axis, in columns, that both sides of the detector reach."""
        reach = min(axis, self.scanner.shape[1] - 1 - axis) - 2
        return np.arange(-int(reach / stride), int(reach / stride) + 1) * stride

    def _opposites(self, tilt_deg: float, direction: int, stride: int) -> tuple[Array, Array]:
        """For each ray's opposite, the previous view's index and the next one's weight, as [view, offset].

        Neither depends on the axis, so both are cached for the widest offsets that any axis has.
        """
        if (key := (tilt_deg, direction, stride)) != self.kept_key:
            offsets = self._offsets((self.scanner.shape[1] - 1) / 2, stride)
            across = offsets * self.scanner.pixel_mm[1] / np.cos(np.radians(tilt_deg))
            fan = np.degrees(np.arctan(across / self.scanner.source_to_detector_mm))
            first = self.angles[0]
            opposite = (self.angles[:, None] + 180 - 2 * direction * fan - first) % 360 + first
            before = np.minimum(np.searchsorted(self.wrapped, opposite, "right") - 1, len(self.angles) - 1)
            share = (opposite - self.wrapped[before]) / np.diff(self.wrapped)[before]
            self.kept_key, self.kept = key, (before, share)
        return self.kept

    def _pairs(
        self, sinogram: Array, axis: float, offsets: Array, tilt_deg: float, direction: int
    ) -> tuple[Array, Array, Array]:
        """The rays at these offsets, their opposites, and whether each has one, all as [view, offset]."""
        first, last, stride = (
            int(axis // 1) + offsets[0],
            int(axis // 1) + offsets[-1],
            offsets[1] - offsets[0],
        )
        weights = CATMULL_ROM @ (axis % 1) ** np.arange(4)
        taps = (sinogram[:, first + tap - 1 : last + tap : stride] for tap in range(4))
        own = np.asarray(sum(weight * tap for weight, tap in zip(weights, taps, strict=True)))
        tables = self._opposites(tilt_deg, direction, stride)
        spare = (tables[0].shape[1] - len(offsets)) // 2
        before, share = (table[:, spare : spare + len(offsets)] for table in tables)
        mirrored = before * len(offsets) + np.arange(len(offsets))[::-1]
        other = own.take(mirrored) * (1 - share) + own.take(mirrored + len(offsets), mode="wrap") * share
        return own, other, self.is_close[before]

    def mismatch(
        self, sinogram: Array, axis: float, tilt_deg: float, direction: int, stride: int = 1
    ) -> float:
        """The mean square difference over the rays' own variance; infinite if too few have an opposite."""
        if len(offsets := self._offsets(axis, stride)) < 5:
            return np.inf
        own, other, usable = self._pairs(sinogram, axis, offsets, tilt_deg, direction)
        if np.count_nonzero(usable) < max(len(offsets) // 2, 10):
            return np.inf
        own, other = own[usable], other[usable]
        # The allowance keeps plain air, which matches anywhere, from winning.
        allowance, spread = 0.02 * sinogram.var() + 1e-12, own.var()
        content = np.mean((own - min(sinogram.min(), 0)) ** 2) / 25 if self.is_lenient else spread
        squares = np.mean((own - other) ** 2)
        return float((squares + allowance * np.exp(-content / allowance)) / (spread + allowance))

    def best_axis(self, near: float, within: float, tilt_deg: float, direction: int) -> tuple[float, float]:
        """The least mismatch within this many columns of `near`, and the column that has it."""
        sinogram = self.sinogram(near, tilt_deg)
        found = scipy.optimize.minimize_scalar(
            lambda axis: min(self.mismatch(sinogram, axis, tilt_deg, direction), UNMATCHED),
            bounds=(near - within, near + within),
            options={"xatol": 2e-3},
        )
        return float(found.fun), float(found.x)

    def differences(self, axis: float, tilt_deg: float, direction: int) -> tuple[Array, float | None]:
        """Each ray less its opposite as [view, offset], and the standard error of an axis that fits best."""
        sinogram, offsets = self.sinogram(axis, tilt_deg), self._offsets(axis)[1:-1]
        pairs = (self._pairs(sinogram, axis + step, offsets, tilt_deg, direction) for step in (-0.5, 0, 0.5))
        before, residuals, after = ((own - other) * usable for own, other, usable in pairs)
        error = standard_error(residuals, after - before)
        return residuals, error and error * math.sqrt(2)  # each pair is counted from both of its ends
