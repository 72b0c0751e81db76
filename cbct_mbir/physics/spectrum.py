"""A polychromatic beam, and what it reads through layers of materials."""

from collections.abc import Mapping

import numpy as np

from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.settings.materials import (
    LOWEST_KEV,
    USUAL_ALUMINIUM_MM,
    USUAL_KEV,
    Compound,
    Material,
    ScannedTube,
    SpectrumTable,
    Tube,
    attenuation_per_mm,
)

TUBE_BINS = 16
NEWTON_STEPS = 8  # the reading is concave in the thickness, so they approach from one side


class Spectrum:
    """An X-ray spectrum: energies in keV, and each one's share of the signal in air."""

    def __init__(self, settings: Tube | ScannedTube | SpectrumTable) -> None:
        """A filtration that is yet to be fitted is taken as the usual one."""
        if isinstance(settings, SpectrumTable):
            kev, shares = np.array(settings.kev), np.array(settings.shares)
        else:  # Kramers' law, as a detector that integrates energy reads it
            kev = LOWEST_KEV + (np.arange(TUBE_BINS) + 0.5) / TUBE_BINS * (settings.kvp - LOWEST_KEV)
            thickness = USUAL_ALUMINIUM_MM if settings.aluminium_mm == "auto" else settings.aluminium_mm
            filtered = attenuation_per_mm("aluminium", kev) * thickness
            shares = (settings.kvp - kev) * np.exp(filtered.min() - filtered)
        self.kev, self.shares = kev[shares > 0], shares[shares > 0] / shares.sum()

    def transmission(self, integrals: Mapping[Material, Floats]) -> Floats:
        """The polychromatic transmission, from each material's line integrals at 60 keV."""
        factors = {
            name: as_floats(attenuation_per_mm(name, self.kev) / attenuation_per_mm(name, USUAL_KEV))
            for name in integrals
        }
        total = np.zeros_like(next(iter(integrals.values())))
        for index, share in enumerate(self.shares.tolist()):
            total += share * np.exp(
                -np.maximum(sum(factors[name][index] * integrals[name] for name in integrals), 0)
            )
        return total

    def attenuation(self, material: Material | Compound) -> Doubles:
        """A material's attenuation at each of the energies, in 1/mm."""
        return attenuation_per_mm(material, self.kev)

    def behind(self, integrals: Array) -> tuple[Doubles, Doubles]:
        """The line integral that the beam reads, and each energy's share of what gets through.

        `integrals` are the true ones at each energy, as [..., energy].
        """
        least = integrals.min(axis=-1, keepdims=True)
        passed = self.shares * np.exp(least - integrals)
        total = passed.sum(axis=-1, keepdims=True)
        return (least - np.log(total))[..., 0], passed / total

    def thicknesses_mm(self, attenuation: Doubles, measured: Doubles, others: Array | float = 0.0) -> Doubles:
        """The thickness of a material for which the beam reads each `measured` value, or 0 if it is under.

        `others` are the line integrals of whatever else the rays cross, as [..., energy].
        """
        thickness = np.zeros(np.broadcast_shapes(measured.shape, np.shape(others)[:-1]))
        for _ in range(NEWTON_STEPS):
            read, shares = self.behind(others + thickness[..., None] * attenuation)
            thickness = np.maximum(thickness + (measured - read) / (shares @ attenuation), 0)
        return thickness
