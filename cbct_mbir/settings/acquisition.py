"""The `geometry` and `scan` sections."""

import base64
import zlib
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.settings.base import Auto, Count, Length, Positive, ScatterRatio, Section, pair

Index = Annotated[int, Field(ge=0)]


class AngleSteps(Section):
    """Evenly spaced angles, in degrees."""

    start: float = 0.0
    step: float

    @property
    def views_in_a_turn(self) -> int:
        """How many steps make 360 degrees."""
        if not self.step:
            raise InputError("geometry.angles_deg.step is zero, so nothing would turn.")
        return max(round(360 / abs(self.step)), 1)


class GeometrySettings(Section):
    """Describes the frames as stored, before cropping and binning."""

    source_to_axis_mm: Length | None = None
    source_to_detector_mm: Length | None = None
    pixel_mm: Length | tuple[Length, Length] | None = None
    angles_deg: AngleSteps | tuple[float, ...] | None = None
    direction: Literal["as-given", "reversed", "auto"] = "as-given"
    axis_column: float | Literal["auto"] | None = None
    central_row: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    tilt_deg: Annotated[float, Field(ge=-45, le=45)] | Literal["auto"] = 0.0

    def missing_keys(self, *, has_angles: bool) -> list[str]:
        """The keys that have no default, and no value yet."""
        needed = ["source_to_axis_mm", "source_to_detector_mm", "pixel_mm"] + ["angles_deg"] * (
            not has_angles
        )
        return [f"geometry.{key}" for key in needed if getattr(self, key) is None]

    def pitch_mm(self) -> tuple[float, float]:
        """The row pitch and the column pitch, for work that needs no other geometry."""
        if self.pixel_mm is None:
            raise InputError("Missing settings: geometry.pixel_mm. Give it with -c FILE.yaml or --set.")
        return pair(self.pixel_mm)

    def angles(self, views: int, stored: Doubles | None) -> Doubles:
        """One for each view, from the config or else the `stored` ones, before `direction` applies."""
        given = self.angles_deg
        if isinstance(given, AngleSteps):
            angles = given.start + given.step * np.arange(views, dtype=float)
        else:
            angles = np.asarray(stored if given is None else given, float)
        if len(angles) != views:
            source = "The file has" if given is None else "geometry.angles_deg has"
            raise InputError(
                f"{source} {len(angles)} angles, but there are {views} views. Set geometry.angles_deg."
            )
        return angles

    def scanner(self, shape: tuple[int, int, int], stored_angles: Doubles | None = None) -> Scanner:
        """For frames of shape (views, rows, columns). An axis that is not given is put in the middle."""
        if missing := self.missing_keys(has_angles=stored_angles is not None):
            raise InputError(f"Missing settings: {', '.join(missing)}. Give them with -c FILE.yaml or --set.")
        assert self.source_to_axis_mm and self.source_to_detector_mm and self.pixel_mm
        views, rows, columns = shape
        angles = self.angles(views, stored_angles)
        return Scanner(
            source_to_axis_mm=self.source_to_axis_mm,
            source_to_detector_mm=self.source_to_detector_mm,
            shape=(rows, columns),
            pixel_mm=pair(self.pixel_mm),
            angles_deg=tuple((-angles if self.direction == "reversed" else angles).tolist()),
            axis_column=self.axis_column if isinstance(self.axis_column, float) else (columns - 1) / 2,
            central_row=(rows - 1) / 2 if self.central_row is None else self.central_row,
        )


# The keys of `scan` that say where and how frames are stored, and so mean nothing once those are read.
STORAGE_KEYS = (
    "dataset", "flat_dataset", "dark_dataset", "angle_dataset", "key_dataset",
    "pattern", "flat_pattern", "dark_pattern", "rotation_axis",
)  # fmt: skip


class PixelMask(Section):
    """Bad pixels of the stored frames, packed so that a config can carry them."""

    shape: tuple[Count, Count]
    packed: str  # a bit for each pixel, compressed, in base 64

    @classmethod
    def of(cls, bad: Array) -> Self:
        """From an image whose non-zero pixels are bad."""
        packed = base64.b64encode(zlib.compress(np.packbits(bad != 0).tobytes())).decode()
        return cls(shape=(bad.shape[0], bad.shape[1]), packed=packed)

    def pixels(self) -> Array:
        """True where a pixel is bad."""
        count = self.shape[0] * self.shape[1]
        try:
            data = zlib.decompressobj().decompress(base64.b64decode(self.packed), -(-count // 8))
            return np.unpackbits(np.frombuffer(data, np.uint8))[:count].reshape(self.shape).astype(bool)
        except (ValueError, zlib.error) as error:
            raise InputError("scan.mask is damaged. Give it again as {file: mask.tif}.") from error


class ScanSettings(Section):
    """How frames are stored, which of them are used, and how they are corrected."""

    values: Literal["intensity", "line_integrals", "inverted"] = "intensity"
    air_level: Positive | None = None
    deblurred: bool = False  # `deblur` sets it

    dataset: str | None = None
    flat_dataset: str | None = None
    dark_dataset: str | None = None
    angle_dataset: str | None = None
    key_dataset: str | None = None
    pattern: str | None = None
    flat_pattern: str | None = None
    dark_pattern: str | None = None
    rotation_axis: Literal["vertical", "horizontal"] = "vertical"

    rows: tuple[Index, Index] | None = None  # the first, and the one after the last
    columns: tuple[Index, Index] | None = None
    binning: Count | tuple[Count, Count] = 1
    view_step: Count = 1

    repair_pixels: bool = True
    normalize_frames: bool = True
    suppress_rings: bool | Auto | None = None  # None is false, unless --auto decides
    beam_hardening: Annotated[tuple[float, ...], Field(min_length=1, max_length=8)] | Auto | None = None
    mask: PixelMask | None = None
    saturation: Positive | None = None
    beam_hardening_limit: Positive | None = None  # a line integral, as measured
    scatter: ScatterRatio | Auto | None = None
    scatter_fwhm_mm: Length | None = None  # at the detector
    blur_checksum: str | None = None  # `deblur` sets it

    @property
    def lacks_scatter_width(self) -> bool:
        """Whether there is scatter, given or sought, of no given width."""
        return bool(self.scatter) and not self.scatter_fwhm_mm


# The keys of `scan` that the weights depend on, so that a deblurred scan keeps them.
SHADING_KEYS = ("beam_hardening", "beam_hardening_limit", "scatter", "scatter_fwhm_mm")
