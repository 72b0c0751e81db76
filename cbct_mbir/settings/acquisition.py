"""The `scan` section."""

import base64
import zlib
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.settings.base import Auto, Count, Length, Positive, ScatterRatio, Section
from cbct_mbir.settings.materials import (
    USUAL_KEV,
    Compound,
    Energy,
    Material,
    ScannedTube,
    SpectrumTable,
    attenuation_per_mm,
)

Index = Annotated[int, Field(ge=0)]
AxisName = Literal["view", "row", "column"]
AXES: tuple[AxisName, AxisName, AxisName] = ("view", "row", "column")
LEAST_CONTRAST = 1.05  # between two materials, or attenuation cannot tell a voxel's mix


# The keys of `scan` that say where and how frames are stored, and so mean nothing once those are read.
STORAGE_KEYS = (
    "dataset", "flat_dataset", "dark_dataset", "angle_dataset", "key_dataset",
    "pattern", "flat_pattern", "dark_pattern", "rotation_axis", "axes", "flip", "raw",
)  # fmt: skip


class PixelMask(Section):
    """Bad pixels of the stored frames, packed so that a config can carry them."""

    shape: tuple[Count, Count]
    packed: str  # a bit for each pixel, compressed, in base 64

    @classmethod
    def of(cls, bad: Array) -> Self:
        """Pack an image whose non-zero pixels are bad."""
        packed = base64.b64encode(zlib.compress(np.packbits(bad != 0).tobytes())).decode()
        return cls(shape=(bad.shape[0], bad.shape[1]), packed=packed)

    def pixels(self) -> Array:
        """The mask as a boolean image, true where a pixel is bad."""
        count = self.shape[0] * self.shape[1]
        try:
            data = zlib.decompressobj().decompress(base64.b64decode(self.packed), -(-count // 8))
            return np.unpackbits(np.frombuffer(data, np.uint8))[:count].reshape(self.shape).astype(bool)
        except (ValueError, zlib.error) as error:
            raise InputError("scan.mask is damaged. Give it again as {file: mask.tif}.") from error


class RawLayout(Section):
    """The layout of a raw file: its shape, its number type and the bytes that are no pixels."""

    shape: tuple[Count, Count] | tuple[Count, Count, Count]  # of a frame, or of the whole stack
    dtype: str = "<u2"
    header_bytes: Index = 0
    gap_bytes: Index = 0  # between the frames of one file
    trailer_bytes: Index | None = None  # None takes any that plainly follow the pixels

    @field_validator("dtype")
    @classmethod
    def _is_real(cls, name: str) -> str:
        with suppress(TypeError, ValueError, SyntaxError):
            if np.dtype(name).kind in "iuf":
                return name
        raise ValueError("give a type of real number, such as uint16, float32, or '>u2' for big-endian")

    @property
    def frame_bytes(self) -> int:
        """The size of one frame."""
        return self.shape[-2] * self.shape[-1] * np.dtype(self.dtype).itemsize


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
    axes: tuple[AxisName, AxisName, AxisName] | None = None
    flip: tuple[Literal["rows", "columns"], ...] | None = None
    raw: RawLayout | None = None

    rows: tuple[Index, Index] | None = None  # the first, and the one after the last
    columns: tuple[Index, Index] | None = None
    views: tuple[Index, Index] | None = None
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
    spectrum: ScannedTube | SpectrumTable | None = None
    materials: Annotated[tuple[Material | Compound, ...], Field(min_length=1, max_length=2)] | None = None
    reference_kev: Energy | None = None  # of the volume
    effective_kev: Energy | None = None  # it is found, and kept for `deblur`; see `physics.mixture`
    blur_checksum: str | None = None  # `deblur` sets it

    @model_validator(mode="after")
    def _check_spectrum(self) -> Self:
        if self.spectrum and self.beam_hardening:
            raise ValueError("give beam_hardening or spectrum, not both")
        if not self.spectrum and (self.materials or self.reference_kev):
            raise ValueError(
                "materials and reference_kev need a spectrum, such as {kvp: 90}. A beam_hardening in a later "
                "config takes the spectrum away, and a calibration does not supply it"
            )
        if self.spectrum and len(materials := self.sorted_materials) == 2:
            table = self.spectrum
            energies = [self.volume_kev, *(table.kev if isinstance(table, SpectrumTable) else [table.kvp])]
            lighter, denser = (attenuation_per_mm(each, energies) for each in materials)
            if (denser < LEAST_CONTRAST * lighter).any():
                raise ValueError("one of the materials must attenuate clearly more, at every energy")
        return self

    @property
    def volume_kev(self) -> float:
        """The energy at which the volume is given, if there is a spectrum."""
        return self.reference_kev or USUAL_KEV

    @property
    def sorted_materials(self) -> list[Material | Compound]:
        """The materials, the lighter first. They are water by default, and none without a spectrum."""
        materials: list[Material | Compound] = list(self.materials or ["water"])
        return sorted(
            materials if self.spectrum else [],
            key=lambda each: float(attenuation_per_mm(each, self.volume_kev)),
        )

    def hardening_settings(self) -> dict[str, Any]:
        """The keys that give another scan from this tube the same correction, as plain values."""
        return self.model_dump(mode="json", include=set(HARDENING_KEYS), exclude_none=True)

    @property
    def lacks_filtration(self) -> bool:
        """Whether the spectrum is a tube's whose filtration is still to be fitted."""
        return isinstance(self.spectrum, ScannedTube) and self.spectrum.aluminium_mm == "auto"

    @field_validator("axes", mode="before")
    @classmethod
    def _with_one_row(cls, axes: object) -> object:
        """A sinogram's two axes are those of a stack of one sinogram."""
        return ("row", *axes) if isinstance(axes, list | tuple) and len(axes) == 2 else axes

    @field_validator("axes")
    @classmethod
    def _names_each_axis(cls, axes: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if axes and len(set(axes)) < len(AXES):
            raise ValueError("name view, row and column once each")
        return axes

    @field_validator("flip", mode="before")
    @classmethod
    def _as_list(cls, flip: object) -> object:
        return (
            ("rows", "columns") if flip in ("both", ["both"]) else (flip,) if isinstance(flip, str) else flip
        )

    @property
    def flipped(self) -> tuple[bool, bool]:
        """Whether the rows, and the columns, are stored backwards."""
        return "rows" in (self.flip or ()), "columns" in (self.flip or ())

    def reoriented(self, frames: Array) -> Array:
        """Undo `rotation_axis`, and then `flip`, on the last two axes of `frames`."""
        turned = np.swapaxes(frames, -1, -2) if self.rotation_axis == "horizontal" else frames
        return np.flip(turned, tuple(np.flatnonzero(self.flipped) - 2))

    @property
    def lacks_scatter_width(self) -> bool:
        """Whether `scatter` is set, to a ratio or to `auto`, while `scatter_fwhm_mm` is not."""
        return bool(self.scatter) and not self.scatter_fwhm_mm


SHADING_KEYS = ("beam_hardening", "beam_hardening_limit", "scatter", "scatter_fwhm_mm")
SPECTRUM_KEYS = ("spectrum", "materials", "reference_kev", "effective_kev")
HARDENING_KEYS = ("beam_hardening", "beam_hardening_limit", "spectrum", "materials", "reference_kev")
# The keys of `scan` that the weights or the volume's values depend on, so that a deblurred scan keeps them.
KEPT_KEYS = (*SHADING_KEYS, *SPECTRUM_KEYS)
