"""The `system` section: blur and noise."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from cbct_mbir.settings.base import Auto, NonNegative, Positive, Section

Widths = NonNegative | tuple[NonNegative, NonNegative]  # one for both axes, or axial and transaxial


class Mtf(Section):
    """A measured transfer function, from zero frequency up. Negative values are phase reversals."""

    frequency_per_mm: tuple[NonNegative, ...]
    values: tuple[float, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.frequency_per_mm) or len(self.values) < 2:
            raise ValueError("frequency_per_mm and values need the same length, of 2 or more")
        if self.frequency_per_mm[0] != 0 or any(b <= a for a, b in pairwise(self.frequency_per_mm)):
            raise ValueError("frequency_per_mm must start at 0 and increase")
        if self.values[0] <= 0:
            raise ValueError("values must be positive at zero frequency")
        return self


class SpotMtf(Section):
    """A separable focal spot, with frequencies at the source."""

    axial: Mtf
    transaxial: Mtf


class SpotImage(Section):
    """A focal spot as a pinhole shows it on the detector, [row, column], with its pitch at the source."""

    pixel_mm: Positive | tuple[Positive, Positive]
    values: tuple[tuple[float, ...], ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({len(row) for row in self.values}) != 1 or sum(map(sum, self.values)) <= 0:
            raise ValueError("values must be rows of equal length with a positive sum")
        return self


class Anode(Section):
    """The anode's angle and side.

    The focal spot looks shorter from that side of the detector, and longer from the other.
    """

    angle_deg: Annotated[float, Field(gt=0, lt=90)]
    side: Literal["left", "right", "top", "bottom"]


class SystemSettings(Section):
    """The system's blur and noise. A measured MTF or focal spot image wins over a width."""

    detector_blur_fwhm_mm: NonNegative | Auto | None = None
    detector_mtf: Mtf | None = None  # the scintillator's, without the pixel aperture
    source_blur_fwhm_mm: Widths | Auto | None = None  # at the detector
    focal_spot_fwhm_mm: Widths | Auto | None = None  # at the source
    focal_spot_mtf: SpotMtf | None = None
    focal_spot_image: SpotImage | None = None
    anode: Anode | None = None
    extended_source: bool = False  # whether the spot blurs by depth
    photons_per_count: Positive | None = None
    readout_noise_photons: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source_blur_fwhm_mm is not None and self.focal_spot_fwhm_mm is not None:
            raise ValueError("give source_blur_fwhm_mm or focal_spot_fwhm_mm, not both")
        if self.focal_spot_mtf is not None and self.focal_spot_image is not None:
            raise ValueError("give focal_spot_mtf or focal_spot_image, not both")
        return self
