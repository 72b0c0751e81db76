"""A polychromatic beam. A shape gives its attenuation at 60 keV, and its material the energy dependence."""

from collections.abc import Mapping

import numpy as np

from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.settings.simulation import LOWEST_KEV, Material, SpectrumTable, Tube

REFERENCE_KEV = 60.0
TUBE_BINS = 16
ALUMINIUM_G_PER_CM3 = 2.699
# In cm^2 / g, from Hubbell and Seltzer's tables (NIST). Bone is ICRU's cortical bone, and steel is iron.
TABLE_KEV = (10, 15, 20, 30, 40, 50, 60, 80, 100, 150, 200, 300)
MASS_ATTENUATION: dict[Material, tuple[float, ...]] = {
    "water": (5.329, 1.673, 0.8096, 0.3756, 0.2683, 0.2269, 0.2059, 0.1837, 0.1707, 0.1505, 0.1370, 0.1186),
    "bone": (28.51, 9.032, 4.001, 1.331, 0.6655, 0.4242, 0.3148, 0.2229, 0.1855, 0.1480, 0.1309, 0.1113),
    "aluminium": (26.23, 7.955, 3.441, 1.128, 0.5685, 0.3681, 0.2778, 0.2018, 0.1704, 0.1378, 0.1223, 0.1042),
    "steel": (170.6, 57.08, 25.68, 8.176, 3.629, 1.958, 1.205, 0.5952, 0.3717, 0.1964, 0.1460, 0.1099),
}


def mass_attenuation(material: Material, kev: Doubles | float) -> Doubles:
    """A material's mass attenuation in cm^2 / g, interpolated as a power law between the table's energies."""
    return np.asarray(np.exp(np.interp(np.log(kev), np.log(TABLE_KEV), np.log(MASS_ATTENUATION[material]))))


class Spectrum:
    """An X-ray spectrum: energies in keV, and each one's share of the signal in air."""

    def __init__(self, settings: Tube | SpectrumTable) -> None:
        if isinstance(settings, Tube):  # Kramers' law, as a detector that integrates energy reads it
            self.kev = LOWEST_KEV + (np.arange(TUBE_BINS) + 0.5) / TUBE_BINS * (settings.kvp - LOWEST_KEV)
            filtered = (
                mass_attenuation("aluminium", self.kev) * ALUMINIUM_G_PER_CM3 * settings.aluminium_mm / 10
            )
            shares = (settings.kvp - self.kev) * np.exp(filtered.min() - filtered)
        else:
            self.kev, shares = np.array(settings.kev), np.array(settings.shares)
        self.shares = shares / shares.sum()

    def transmission(self, integrals: Mapping[Material, Floats]) -> Floats:
        """The polychromatic transmission, from each material's line integrals at the reference energy."""
        factors = {
            name: as_floats(mass_attenuation(name, self.kev) / mass_attenuation(name, REFERENCE_KEV))
            for name in integrals
        }
        total = np.zeros_like(next(iter(integrals.values())))
        for index, share in enumerate(self.shares.tolist()):
            total += share * np.exp(
                -np.maximum(sum(factors[name][index] * integrals[name] for name in integrals), 0)
            )
        return total
