"""The `output` section."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from cbct_mbir.settings.base import Positive, Section

WATER_PER_MM = 0.0206  # at 60 keV

Bits = Literal[8, 16, 32]
Units = Literal["per_mm", "hu", "density"]
Attenuation = Annotated[float, Field(ge=-1e9, le=1e9)]


class DensityScale(Section):
    """Density in mg/cm^3 is `slope` times the attenuation in 1/mm, plus `intercept`."""

    slope: Positive
    intercept: float = 0.0


class OutputSettings(Section):
    """How a volume's values are stored. A key that is left out follows the output's format."""

    water_per_mm: Positive | None = None  # None assumes `WATER_PER_MM`, with a warning
    density_scale: DensityScale | None = None
    window_per_mm: tuple[Attenuation, Attenuation] | None = None
    bits: Bits | None = None
    units: Units | None = None

    @model_validator(mode="after")
    def _has_scale(self) -> Self:
        if self.units == "density" and not self.density_scale:
            raise ValueError("units of density need a density_scale, such as `characterize phantom` finds")
        return self

    @field_validator("window_per_mm")
    @classmethod
    def _rises(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and not window[1] - window[0] > 1e-12:
            raise ValueError("give the lower end first, and a higher end after it")
        return window

    @field_validator("bits", mode="before")
    @classmethod
    def _as_number(cls, bits: object) -> object:
        """Take a quoted number, as every other numeric key does."""
        return int(bits) if isinstance(bits, str) and bits.isdecimal() else bits

    @field_validator("units", mode="before")
    @classmethod
    def _as_named(cls, units: object) -> object:
        return {"HU": "hu", "1/mm": "per_mm"}.get(units, units) if isinstance(units, str) else units
