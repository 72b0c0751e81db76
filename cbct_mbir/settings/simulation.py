"""The `simulation` section."""

from typing import Annotated, Literal

from pydantic import Field

from cbct_mbir.settings.base import Count, Length, Positive, ScatterRatio, Section
from cbct_mbir.settings.materials import Material, SpectrumTable, Tube


class Trabeculae(Section):
    """A random network of plates that fills part of a shape."""

    spacing_mm: Positive
    fill: Annotated[float, Field(gt=0, lt=1)]


class Shape(Section):
    """One shape of a phantom. Triples are (z, y, x). Attenuations add where shapes overlap."""

    shape: Literal["ellipsoid", "cylinder", "box"]
    center_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)
    size_mm: tuple[Positive, Positive, Positive]
    angle_deg: float = 0.0  # about z, from x towards y
    attenuation_per_mm: float  # at 60 keV, if there is a spectrum
    material: Material = "water"
    trabeculae: Trabeculae | None = None


class EdgeSettings(Section):
    """A straight edge through the frame's middle."""

    place: Literal["detector", "axis"] = "detector"
    angle_deg: float = 3.0  # 0 runs down a column, with air to its right; 90 runs along a row
    transmission: Annotated[float, Field(ge=0, lt=1)] = 0.02


class SimulationSettings(Section):
    """What is acquired, and at what dose."""

    acquisition: Literal["scan", "edge", "pinhole", "air", "dark"] = "scan"
    phantom: Literal["demo", "extremity", "wrist"] | tuple[Shape, ...] = "demo"
    detector_shape: tuple[Count, Count] = (64, 192)  # rows, columns
    views: Count | None = None
    photons: Annotated[float, Field(gt=0, le=1e15)] = 1e5  # in air, for a pixel and a view
    detector_efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0  # the share of them that is absorbed
    spectrum: Tube | SpectrumTable | None = None
    scatter: ScatterRatio = 0.0
    scatter_fwhm_mm: Length | None = None
    gain_error: Annotated[float, Field(ge=0, le=0.2)] = 0.0  # the standard deviation of each pixel's gain
    noise: bool = True
    seed: Annotated[int, Field(ge=0)] = 0
    oversampling: Annotated[int, Field(ge=1, le=16)] = 4
    edge: EdgeSettings = EdgeSettings()
    pinhole_magnification: Positive = 14.0  # the image's size over the spot's

    @property
    def detected_photons(self) -> float:
        """The photons that a pixel counts in air."""
        return self.photons * self.detector_efficiency
