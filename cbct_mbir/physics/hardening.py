"""Beam hardening: the measured line integral l falls short of L, the sum of the voxels along the ray.

L = c1 l + c2 l^2 + ..., which is right for one material. Photon-starved rays lie far beyond the range that
the polynomial was fitted over, where it may turn back or soar, so there it is continued as a straight line.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from cbct_mbir.physics.spectrum import Spectrum
from cbct_mbir.runtime.arrays import Array, Floats, as_floats, constant
from cbct_mbir.runtime.blocks import look_up
from cbct_mbir.settings import ScanSettings
from cbct_mbir.settings.materials import Compound, Material, ScannedTube, SpectrumTable, attenuation_per_mm

FLATTEST_HARDENING = 0.25  # the polynomial ends where its slope falls to this share of that at zero
LEAST_SLOPE = 0.02  # even for a polynomial that starts level, so that it can be inverted
LONGEST_PATH = 64.0  # as a line integral: no photon gets through
TABLE_STEP = 1 / 256  # in L, for the table of the inverse. Interpolation is then good to single precision.
SPECTRAL_LIMIT, SPECTRAL_TERMS = 8.0, 8  # the longest l and the degree, for the polynomial of a spectrum


@lru_cache(16)
def _linearising(
    beam: ScannedTube | SpectrumTable, material: Material | Compound, kev: float
) -> tuple[float, ...]:
    """The coefficients that turn what this beam reads of a material into its line integral at one energy."""
    spectrum = Spectrum(beam)
    measured = SPECTRAL_LIMIT * np.sin(np.linspace(0.03, 1, 64) * np.pi / 2) ** 2
    true = attenuation_per_mm(material, kev) * spectrum.thicknesses_mm(
        spectrum.attenuation(material), measured
    )
    ratio = np.polynomial.Polynomial.fit(measured, true / measured, SPECTRAL_TERMS - 1)
    return tuple(np.asarray(ratio.convert().coef, float).tolist())


@dataclass(frozen=True)
class Hardening:
    """The hardening correction, with its slope and inverse. The default changes nothing, and is falsy."""

    coefficients: tuple[float, ...] = (1.0,)
    limit: float | None = None  # the longest l that the polynomial is known for

    @classmethod
    def of(cls, settings: ScanSettings) -> Self:
        """The correction that these settings give. It changes nothing while `beam_hardening` is `auto`."""
        if settings.spectrum:
            terms = _linearising(settings.spectrum, settings.sorted_materials[0], settings.volume_kev)
            return cls(terms, SPECTRAL_LIMIT)
        given = settings.beam_hardening
        return cls(given, settings.beam_hardening_limit) if isinstance(given, tuple) else cls()

    def __bool__(self) -> bool:
        return self.coefficients[0] != 1 or any(self.coefficients[1:])

    @cached_property
    def _polynomial(self) -> np.polynomial.Polynomial:
        return np.polynomial.Polynomial((0, *self.coefficients))

    @cached_property
    def _limit(self) -> float:
        """The l beyond which the polynomial is continued as a straight line."""
        tried = np.arange(0, LONGEST_PATH, TABLE_STEP)
        is_flat = self._polynomial.deriv()(tried) < FLATTEST_HARDENING * abs(self.coefficients[0])
        flattened = max(float(tried[is_flat].min(initial=LONGEST_PATH)) - TABLE_STEP, 0.0)
        return min(flattened, self.limit or LONGEST_PATH)

    def _within(self, measured: Array) -> Array:
        """Clip l to the polynomial's range. That excludes the negative values that noise causes."""
        return np.asarray(np.clip(measured, 0, self._limit))

    def slope(self, measured: Array) -> Array:
        """dL / dl, by which the correction multiplies the noise."""
        derivative = self._polynomial.deriv().coef.astype(measured.dtype)
        return np.maximum(np.polyval(derivative[::-1], self._within(measured)), LEAST_SLOPE)

    def corrected(self, measured: Array) -> Array:
        """Correct measured line integrals l for hardening, giving L."""
        if not self:
            return measured
        within = self._within(measured)
        below, above = self.slope(np.array([0, self._limit])).astype(measured.dtype)
        straight = np.where(measured < 0, below, above) * (measured - within)
        return np.asarray(np.polyval(self._polynomial.coef[::-1].astype(measured.dtype), within) + straight)

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """A table of l at even steps of L, from one step below zero, and each entry's rise to the next."""
        measured = np.concatenate([[-1.0], np.arange(0, LONGEST_PATH, TABLE_STEP / 8)])
        steps = np.arange(-TABLE_STEP, LONGEST_PATH, TABLE_STEP)
        table = np.interp(steps, self.corrected(measured), measured)
        return constant(as_floats(table[:-1])), constant(as_floats(np.diff(table)))

    def measured_with_slope(self, corrected: Floats) -> tuple[Floats, Floats]:
        """Invert the correction: l and dl / dL, from L."""
        values, rises = self._inverse
        place = corrected * np.float32(1 / TABLE_STEP) + np.float32(1)
        below = np.clip(np.floor(place), 0, len(values) - 1)
        rise = look_up(below, rises)
        return look_up(below, values) + (place - below) * rise, rise * np.float32(1 / TABLE_STEP)

    def measured(self, corrected: Floats) -> Floats:
        """Invert the correction: the l that this beam would measure for a true line integral L."""
        return self.measured_with_slope(corrected)[0] if self else corrected
