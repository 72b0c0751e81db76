"""The direction of rotation, from which of the two gives the sharper slices.

The wrong one mirrors the image, and smears it by an amount that grows with the fan angle. This sees
structure at any height, where opposite rays see only the orbit's plane.
"""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.calibration import Calibration, Finding, Findings
from cbct_mbir.estimate.bands import INNER_FIELD, BandSinograms
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.runtime.warnings import warn

log = logging.getLogger(__name__)

GRADIENT_SMOOTHING = 1.5  # voxels, which takes most of the noise out of the gradient
CLEAR_LEAD = 1.04  # a ratio of gradient energies; noise alone makes the two differ by up to 2%


def _gradient_energy(sinograms: BandSinograms) -> float:
    inside = sinograms.grid.radii_mm() < INNER_FIELD * sinograms.scanner.field_radius_mm
    gradients = (
        ndimage.gaussian_gradient_magnitude(bands.mean(axis=0), GRADIENT_SMOOTHING)
        for bands in sinograms.slices()
    )
    return sum(float(np.square(gradient[inside]).sum(dtype=float)) for gradient in gradients)


@dataclass(frozen=True)
class Sharpness:
    """The gradient energy of the slices with the angles reversed, over that with the angles as given."""

    ratio: float

    @classmethod
    def of(cls, sinograms: BandSinograms) -> Self:
        """Reconstruct the bands both ways, and compare them."""
        ways = (sinograms, sinograms.reversed())
        given, negated = (_gradient_energy(way) + 1e-300 for way in ways)
        return cls(negated / given)

    @property
    def direction(self) -> int:
        """1 if the angles fit as they are, -1 if they fit negated, and 0 if the slices cannot tell."""
        return -1 if self.ratio > CLEAR_LEAD else 1 if self.ratio < 1 / CLEAR_LEAD else 0


def find_direction(request: Request, sample: Sample, known: Calibration) -> Findings:
    """The direction of rotation, if it is sought and opposite rays have not told it."""
    if not request.seeks("direction") or known.findings["direction"].source == "estimated":
        return {}
    found = Sharpness(1.0)
    if not known.config.geometry.feed_mm_per_turn:
        found = Sharpness.of(BandSinograms.of(sample.scan(known)))
    if not found.direction:
        (warn if "direction" in request.insisted else log.info)(
            "The data do not tell the direction of rotation; the angles are taken as given.",
        )
        return {"direction": known.findings["direction"].untold("the data fit both directions alike", found)}
    direction, lead = "reversed" if found.direction < 0 else "as-given", max(found.ratio, 1 / found.ratio) - 1
    log.info("geometry.direction is %s: the slices have %.0f%% more detail that way.", direction, 100 * lead)
    return {"direction": Finding(direction, evidence=found)}
