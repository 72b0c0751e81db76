"""How attenuation in 1/mm becomes the numbers in a volume's file: their type, their window and their units.

A stored number n stands for `slope` n + `intercept`, in 1/mm, in Hounsfield units or in mg/cm^3.
"""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings.output import WATER_PER_MM, Bits, DensityScale, OutputSettings, Units

log = logging.getLogger(__name__)

Window = tuple[float, float]
MOST_HU = 32767  # in 16 signed bits
LEAST_SHARE = 0.002  # of the window; values that span less take under half a grey level of 8 bits
NOT_FINITE = "The volume holds NaN or infinite values, which 8 or 16 bits cannot. Store it in 32 bits."


@dataclass(frozen=True, kw_only=True)
class Capacity:
    """What a format can store. The first `bits` and the first `units` are its defaults."""

    bits: tuple[Bits, ...] = (32, 16, 8)
    units: tuple[Units, ...] = ("per_mm", "hu", "density")
    shows_window: bool = False  # whether it has a field that tells viewers which range to display
    keeps_all_hu: bool = False  # whether whole Hounsfield units are rescaled to fit, and never clipped

    def settled(self, settings: OutputSettings) -> OutputSettings:
        """The settings with the format's defaults for bits and units that are missing, or that it lacks."""
        return settings.model_copy(
            update={
                key: getattr(self, key)[0]
                for key in ("bits", "units")
                if getattr(settings, key) not in getattr(self, key)
            }
        )

    def stores_as_computed(self, settings: OutputSettings) -> bool:
        """Whether these settings store float32 in 1/mm."""
        settled = self.settled(settings)
        return (settled.bits, settled.units) == (32, "per_mm")


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """The type and the scale of a file's numbers. The default is float32 in 1/mm."""

    dtype: str = "<f4"
    slope: float = 1.0
    intercept: float = 0.0
    water_per_mm: float | None = None  # set if the units are Hounsfield's
    density: DensityScale | None = None  # set if they are those of density
    window_per_mm: Window | None = None  # the range to display
    clips_to_window: bool = False

    @classmethod
    def of_floats(cls, settings: OutputSettings) -> Self:
        """The encoding as float32 in the units that these settings ask for."""
        return cls(
            water_per_mm=(settings.water_per_mm or WATER_PER_MM) if settings.units == "hu" else None,
            density=settings.density_scale if settings.units == "density" else None,
            window_per_mm=settings.window_per_mm,
        )

    @classmethod
    def choose(cls, asked: OutputSettings, capacity: Capacity, value_range: Callable[[], Window]) -> Self:
        """The encoding for these settings. `value_range` reads the volume, and is called only if need be."""
        settings = capacity.settled(asked)
        window, floats = settings.window_per_mm, cls.of_floats(settings)
        if settings.bits == 32:
            return floats
        least, greatest = value_range()
        window = window or (least, greatest if greatest > least else least + 1)
        whole = replace(floats, window_per_mm=window, clips_to_window=not capacity.keeps_all_hu)
        if whole.clips_to_window and (least < window[0] or greatest > window[1]):
            log.info(
                "Values from %.3g to %.3g /mm are clipped to the window, %g to %g.", least, greatest, *window
            )
        if (settings.bits, settings.units) == (16, "hu"):  # most viewers take such numbers as they stand
            needed = max(math.ceil(max(-whole.in_units(least), whole.in_units(greatest)) / MOST_HU), 1)
            if needed > 1 and not capacity.keeps_all_hu:
                log.info("Values beyond %d HU are clipped. output.bits: 32 keeps them.", MOST_HU)
            return replace(whole, dtype="<i2", slope=float(needed) if capacity.keeps_all_hu else 1.0)
        dtype, (low, high) = "|u1" if settings.bits == 8 else "<u2", map(whole.in_units, window)
        return replace(whole, dtype=dtype, slope=(high - low) / np.iinfo(dtype).max, intercept=low)

    @classmethod
    def recorded(cls, fields: Mapping[str, Any]) -> Self:
        """The scale that `record` described. Without those fields, it changes nothing."""
        return cls(
            slope=float(fields.get("slope", 1)),
            intercept=float(fields.get("intercept", 0)),
            water_per_mm=float(fields["water_per_mm"]) if "water_per_mm" in fields else None,
            density=DensityScale(slope=fields["density_slope"], intercept=fields["density_intercept"])
            if "density_slope" in fields
            else None,
        )

    @property
    def units(self) -> str:
        """The units' name, as files state it."""
        return "HU" if self.water_per_mm else "mg/cm3" if self.density else "1/mm"

    @property
    def is_scaled(self) -> bool:
        """Whether the stored numbers are anything but attenuation in 1/mm."""
        return (self.slope, self.intercept, self.units) != (1, 0, "1/mm")

    def record(self) -> dict[str, Any]:
        """The fields from which a reader gets 1/mm back."""
        water = {"water_per_mm": self.water_per_mm} if self.water_per_mm else {}
        density = {f"density_{key}": value for key, value in self.density or ()}
        return {"units": self.units, "slope": self.slope, "intercept": self.intercept, **water, **density}

    def in_units(self, per_mm: Any) -> Any:
        """Convert attenuation in 1/mm to this encoding's units."""
        if self.density:
            return self.density.slope * per_mm + self.density.intercept
        return 1000 * (per_mm / self.water_per_mm - 1) if self.water_per_mm else per_mm

    def level(self, per_mm: Any) -> Any:
        """The number that stands for an attenuation, before it is rounded or clipped."""
        return (self.in_units(per_mm) - self.intercept) / self.slope

    def stored(self, per_mm: Array) -> Array:
        """The numbers to store for these values."""
        if self.dtype == "<f4":
            return np.asarray(self.in_units(per_mm), self.dtype)
        values, limits = per_mm.astype(float), np.iinfo(self.dtype)
        if self.clips_to_window and self.window_per_mm:
            np.clip(values, *self.window_per_mm, out=values)
        return np.asarray(np.clip(np.rint(self.level(values)), limits.min, limits.max), self.dtype)

    def per_mm(self, stored: Array) -> Array:
        """Convert stored numbers back to attenuation in 1/mm."""
        values: Array = self.slope * stored.astype(float) + self.intercept
        if self.density:
            return (values - self.density.intercept) / self.density.slope
        return self.water_per_mm * (values / 1000 + 1) if self.water_per_mm else values


def check_capacity(settings: OutputSettings, capacity: Capacity, name: object) -> None:
    """Refuse bits or units that an output's format cannot store."""
    for key in ("bits", "units"):
        if (asked := getattr(settings, key)) not in (None, *(held := getattr(capacity, key))):
            raise InputError(
                f"{name} cannot have output.{key}: {asked}, since its format takes only "
                f"{' or '.join(map(str, held))}. Leave that key out, or choose another format."
            )


def warn_if_window_is_vast(settings: OutputSettings, middle: Array) -> None:
    """Warn if a volume's middle slice is lost in the window, as it is in one typed in Hounsfield units."""
    window, largest = settings.window_per_mm, float(np.abs(middle).max())
    if window and 0 < largest < LEAST_SHARE * (window[1] - window[0]):
        warn(
            "output.window_per_mm is [%g, %g], but the middle slice reaches only %.3g /mm, so it will look "
            "blank. The window is in 1/mm, even with output.units: hu.",
            *(*window, largest),
        )
