"""The scale from attenuation to Hounsfield units or density, from a phantom of known materials."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import Array, Doubles


class Insert(NamedTuple):
    """A ball that lies within one material of a phantom, and that material's known value."""

    center_mm: tuple[float, float, float]
    radius_mm: float
    value: float


@dataclass(frozen=True)
class Scale:
    """The line value = slope * attenuation + intercept."""

    slope: float
    intercept: float

    def __call__(self, per_mm: Array) -> Doubles:
        """The values of these attenuations."""
        return np.asarray(self.slope * per_mm + self.intercept)


def hounsfield_scale(per_mm: Doubles, values: Doubles) -> Scale:
    """The scale on which air is -1000. Any inserts of 0 HU are water, and decide it alone."""
    relative = 1 + values / 1000
    used = values == 0 if (values == 0).any() else relative > 0
    water = float(per_mm[used] @ relative[used] / (relative[used] @ relative[used])) if used.any() else 0.0
    if not water > 0:
        raise InputError("No insert attenuates, so they give no scale. Check their places, as Z Y X in mm.")
    return Scale(1000 / water, -1000.0)


def density_scale(per_mm: Doubles, values: Doubles) -> Scale:
    """The line through the inserts. If they have only one value, it passes through air too."""
    if not np.ptp(values):
        per_mm, values = np.append(per_mm, 0), np.append(values, 0)
    if not np.ptp(values):
        raise InputError("A scale to density needs an insert whose density is not 0.")
    # The values are known and the attenuations measured, so it is the latter that are fitted.
    rise, start = np.polyfit(values, per_mm, 1).tolist()
    if not rise > 0:
        raise InputError(
            "The inserts' attenuation does not rise with their density. Check their places, as Z Y X in mm, "
            "and their values."
        )
    return Scale(1 / rise, -start / rise)
