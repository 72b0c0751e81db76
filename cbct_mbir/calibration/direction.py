"""The direction of rotation, from which of the two gives the sharper slices.

The wrong one mirrors the image, and smears it by an amount that grows with the fan angle. This sees
structure at any height, where opposite rays see only the orbit's plane.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.calibration.scout import Scout

GRADIENT_SMOOTHING = 1.5  # voxels, which takes most of the noise out of the gradient
INNER_FIELD = 0.9  # of the field's radius; an object that is cut off leaves a bright rim beyond it
CLEAR_LEAD = 1.04  # in gradient energy; noise alone makes the two differ by up to 2%


def _gradient_energy(scout: Scout) -> float:
    inside = scout.grid.radii_mm() < INNER_FIELD * scout.scanner.field_radius_mm
    gradients = (
        ndimage.gaussian_gradient_magnitude(bands.mean(axis=0), GRADIENT_SMOOTHING)
        for bands in scout.slices()
    )
    return sum(float(np.square(gradient[inside]).sum(dtype=float)) for gradient in gradients)


@dataclass(frozen=True)
class Sharpness:
    """The gradient energy of the slices with the angles reversed, over that with the angles as given."""

    ratio: float

    @classmethod
    def of(cls, scout: Scout) -> Self:
        """Reconstructs the scout both ways."""
        ways = (scout, scout.reversed())
        given, negated = (_gradient_energy(way) + 1e-300 for way in ways)
        return cls(negated / given)

    @property
    def direction(self) -> int:
        """1 if the angles fit as they are, -1 if they fit negated, and 0 if the slices cannot tell."""
        return -1 if self.ratio > CLEAR_LEAD else 1 if self.ratio < 1 / CLEAR_LEAD else 0
