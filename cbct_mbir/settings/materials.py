"""Materials and spectra as settings, with each material's attenuation from xraylib."""

from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, field_validator, model_validator

from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.settings.base import Auto, NonNegative, Section

LOWEST_KEV, HIGHEST_KEV = 10.0, 300.0
USUAL_KEV, USUAL_ALUMINIUM_MM = 60.0, 2.5

Energy = Annotated[float, Field(ge=LOWEST_KEV, le=HIGHEST_KEV)]
Voltage = Annotated[float, Field(ge=2 * LOWEST_KEV, le=HIGHEST_KEV)]
Material = Literal[
    "water", "bone", "fat", "muscle", "pmma", "hydroxyapatite", "aluminium", "titanium", "steel"
]

# A formula or one of NIST's compounds, and its density in g/cm^3. Steel is taken as iron.
COMPOSITIONS: dict[Material, tuple[str, float]] = {
    "water": ("H2O", 1.0),
    "bone": ("H33.73C12.90N2.999O27.19Na0.0435Mg0.0823P3.325S0.0936Ca5.614", 1.92),  # cortical, of ICRU 44
    "fat": ("Adipose Tissue (ICRP)", 0.92),
    "muscle": ("Muscle, Skeletal", 1.04),
    "pmma": ("C5H8O2", 1.19),
    "hydroxyapatite": ("Ca10(PO4)6(OH)2", 3.16),
    "aluminium": ("Al", 2.699),
    "titanium": ("Ti", 4.54),
    "steel": ("Fe", 7.874),
}


class Compound(Section):
    """A material that has no name here, by its chemical formula and its density."""

    formula: Annotated[str, Field(max_length=200)]
    g_per_cm3: Annotated[float, Field(gt=0, le=25)]

    @field_validator("formula")
    @classmethod
    def _is_known(cls, formula: str) -> str:
        import xraylib

        try:
            xraylib.CS_Total_CP(formula, USUAL_KEV)
        except (ValueError, TypeError):
            raise ValueError("give a chemical formula, such as CaCO3 or Ca10(PO4)6(OH)2") from None
        return formula


def attenuation_per_mm(material: Material | Compound, kev: ArrayLike) -> Doubles:
    """A material's attenuation at these energies, coherent scatter included."""
    import xraylib

    formula, density = (
        COMPOSITIONS[material] if isinstance(material, str) else (material.formula, material.g_per_cm3)
    )
    per_gram = [xraylib.CS_Total_CP(formula, energy) for energy in np.ravel(kev).astype(float).tolist()]
    return np.reshape(per_gram, np.shape(kev)) * density / 10


def name_of(material: Material | Compound) -> str:
    """A material's name or formula, for messages."""
    return material if isinstance(material, str) else material.formula


class Tube(Section):
    """An X-ray tube's peak voltage, and its aluminium filter."""

    kvp: Voltage
    aluminium_mm: NonNegative = USUAL_ALUMINIUM_MM


class ScannedTube(Section):
    """The tube that made a scan. Its filtration is fitted unless it is given."""

    kvp: Voltage
    aluminium_mm: NonNegative | Auto = "auto"


class SpectrumTable(Section):
    """A spectrum as a table: energies, and each one's share of the signal in air."""

    kev: tuple[Energy, ...]
    shares: tuple[NonNegative, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.kev) != len(self.shares) or not any(self.shares):
            raise ValueError("kev and shares need the same length, and some share above zero")
        return self
