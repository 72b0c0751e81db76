"""Beam hardening: the line integral l that is measured falls behind the one, L, that the voxels add up to.

L = c1 l + c2 l^2 + ..., which is right for one material. Starved rays lie far beyond the range that such a
polynomial was fitted over, where it may turn back or soar, so there it is continued straight.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats, as_floats, constant
from cbct_mbir.runtime.blocks import look_up
from cbct_mbir.settings import ScanSettings

FLATTEST_HARDENING = 0.25  # of the slope at zero; a true correction steepens
LEAST_SLOPE = 0.02  # even for a polynomial that starts level, so that it can be inverted
LONGEST_PATH = 64.0  # as a line integral: no photon gets through
TABLE_STEP = 1 / 256  # of the inverse, in L. Interpolation is then as good as single precision.


@dataclass(frozen=True)
class Hardening:
    """The polynomial, with its slope and its inverse. The default changes nothing, and is false."""

    coefficients: tuple[float, ...] = (1.0,)
    limit: float | None = None  # the longest l that the polynomial is known for

    @classmethod
    def of(cls, settings: ScanSettings) -> Self:
        """As these settings give it; none while they leave it `auto`."""
        given = settings.beam_hardening
        return cls(given, settings.beam_hardening_limit) if isinstance(given, tuple) else cls()

    def __bool__(self) -> bool:
        return self.coefficients[0] != 1 or any(self.coefficients[1:])

    @cached_property
    def _polynomial(self) -> np.polynomial.Polynomial:
        return np.polynomial.Polynomial((0, *self.coefficients))

    @cached_property
    def _limit(self) -> float:
        """The l from which it goes on straight."""
        tried = np.arange(0, LONGEST_PATH, TABLE_STEP)
        is_flat = self._polynomial.deriv()(tried) < FLATTEST_HARDENING * abs(self.coefficients[0])
        flattened = max(float(tried[is_flat].min(initial=LONGEST_PATH)) - TABLE_STEP, 0.0)
        return min(flattened, self.limit or LONGEST_PATH)

    def _within(self, measured: Array) -> Array:
        """Noise makes some line integrals negative, and the polynomial is not meant for those either."""
        return np.asarray(np.clip(measured, 0, self._limit))

    def slope(self, measured: Array) -> Array:
        """dL / dl, by which the correction multiplies the noise."""
        derivative = self._polynomial.deriv().coef.astype(measured.dtype)
        return np.maximum(np.polyval(derivative[::-1], self._within(measured)), LEAST_SLOPE)

    def corrected(self, measured: Array) -> Array:
        """L, from l."""
        if not self:
            return measured
        within = self._within(measured)
        below, above = self.slope(np.array([0, self._limit])).astype(measured.dtype)
        straight = np.where(measured < 0, below, above) * (measured - within)
        return np.asarray(np.polyval(self._polynomial.coef[::-1].astype(measured.dtype), within) + straight)

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """l at even steps of L, from one step below zero, and its rise to the next."""
        measured = np.concatenate([[-1.0], np.arange(0, LONGEST_PATH, TABLE_STEP / 8)])
        steps = np.arange(-TABLE_STEP, LONGEST_PATH, TABLE_STEP)
        table = np.interp(steps, self.corrected(measured), measured)
        return constant(as_floats(table[:-1])), constant(as_floats(np.diff(table)))

    def measured_with_slope(self, corrected: Floats) -> tuple[Floats, Floats]:
        """l and dl / dL, from L."""
        values, rises = self._inverse
        place = corrected * np.float32(1 / TABLE_STEP) + np.float32(1)
        below = np.clip(np.floor(place), 0, len(values) - 1)
        rise = look_up(below, rises)
        return look_up(below, values) + (place - below) * rise, rise * np.float32(1 / TABLE_STEP)

    def measured(self, corrected: Floats) -> Floats:
        """l, from L: what this beam would read."""
        return self.measured_with_slope(corrected)[0] if self else corrected
