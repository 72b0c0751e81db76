"""The `geometry` and `scan` sections."""

from typing import Literal

from cbct_mbir.settings.base import Positive, Section


class AngleSteps(Section):
    start: float = 0.0
    step: float


class GeometrySettings(Section):
    source_to_axis_mm: Positive | None = None
    source_to_detector_mm: Positive | None = None
    pixel_mm: Positive | tuple[Positive, Positive] | None = None
    angles_deg: AngleSteps | tuple[float, ...] | None = None
    axis_column: float | Literal["auto"] | None = None
    central_row: float | None = None
    tilt_deg: float | Literal["auto"] = 0.0


class ScanSettings(Section):
    values: Literal["intensity", "line_integrals"] = "intensity"
    air_level: Positive | None = None
    dataset: str | None = None
    pattern: str | None = None
    rotation_axis: Literal["vertical", "horizontal"] = "vertical"
    deblurred: bool = False
