"""A volume with the record of what made it, as every format stores it."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.results import FORMAT_VERSION, USUAL_VERSION, check_format, format_marks
from cbct_mbir.io.volumes.encoding import NOT_FINITE, Capacity, Encoding
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.lazy_volume import LazyVolume, Voxels, in_chunks
from cbct_mbir.settings import OutputSettings
from cbct_mbir.settings.acquisition import SPECTRUM_KEYS


@dataclass(frozen=True, kw_only=True)
class StoredVolume:
    """A volume, its grid, and the record of what made it: config, summary and history.

    The record is empty for a file that another program wrote.
    """

    values: Voxels  # [z, y, x], in 1/mm
    grid: Grid
    config: str = ""  # as YAML
    summary: Mapping[str, Any] = field(default_factory=dict)
    history: Mapping[str, ArrayLike] = field(default_factory=dict)
    water_per_mm: float | None = None  # for Hounsfield units, if it is not the config's
    encoding: Encoding = field(default_factory=Encoding)  # how the values are to be written

    @classmethod
    def checked(
        cls, name: object, values: Any, voxel_mm: Any, origin_mm: Any, record: Mapping[str, Any]
    ) -> Self:
        """Build a volume from a file's or a caller's values, refusing a bad shape, voxel size or origin.

        With no origin, the volume is centred. The values are converted to 1/mm by the record's `encoding`.
        """
        volume = values
        if not isinstance(values, LazyVolume):
            volume = as_floats(np.asarray(values)[None] if np.ndim(values) == 2 else values)
        voxel = np.broadcast_to(np.asarray(voxel_mm, float), 3)
        if len(volume.shape) != 3 or min(volume.shape) < 1 or not np.all(np.isfinite(voxel) & (voxel > 0)):
            raise InputError(
                f"{name} is not a volume: its shape is {volume.shape} and its voxel size {voxel}."
            )
        half = (np.array(volume.shape) - 1) / 2 * voxel
        z, y, x = (0.0, 0.0, 0.0) if origin_mm is None else (origin_mm + half).tolist()
        if not np.isfinite([z, y, x]).all():
            raise InputError(f"{name} has an origin of {origin_mm}, which is not a place.")
        grid = Grid(shape=volume.shape, voxel_mm=tuple(voxel.tolist()), center_mm=(z, y, x))
        if (encoding := Encoding.recorded(record.get("encoding", {}))).is_scaled:
            stored = volume
            volume = LazyVolume(stored.shape, lambda box: encoding.per_mm(stored[box]))
        return cls(
            values=volume,
            grid=grid,
            **{key: record[key] for key in ("config", "summary", "history") if key in record},
        )

    def slices(self) -> Iterator[Floats]:
        """Yield each slice in turn, from the lowest z."""
        return (plane for chunk in in_chunks(self.values) for plane in chunk)

    def loaded(self) -> Floats:
        """All the values, in memory."""
        if not isinstance(self.values, LazyVolume):
            return self.values
        slices = self.slices()
        first = next(slices)  # a damaged file may state any size, and fails here
        values = np.empty(self.grid.shape, np.float32)
        for index, plane in enumerate(chain([first], slices)):
            values[index] = plane
        return values

    def middle_sections(self) -> list[Floats]:
        """The middle slices along z, y and x."""
        z, y, x = (length // 2 for length in self.grid.shape)
        sides = [(chunk[:, y].copy(), chunk[:, :, x].copy()) for chunk in in_chunks(self.values)]
        return [self.values[z : z + 1][0], *map(np.concatenate, zip(*sides, strict=True))]

    def finite_range(self) -> tuple[float, float]:
        """The least and the greatest value, to scale an integer format. NaN and infinity are refused."""
        limits = np.array([(chunk.min(), chunk.max()) for chunk in in_chunks(self.values)])
        low, high = float(limits.min()), float(limits.max())
        if not np.isfinite([low, high]).all():
            raise InputError(NOT_FINITE)
        return low, high

    def output_settings(self) -> OutputSettings:
        """The `output` section of the volume's config, with the water that its file states."""
        values = Layer.from_text(name := "the volume's config", self.config).values
        energy = {key: value for key, value in values.get("scan", {}).items() if key in SPECTRUM_KEYS}
        own = Layer(name, {"output": values.get("output") or {}, "scan": energy})
        water = {"water_per_mm": self.water_per_mm} if self.water_per_mm else {}
        return validate([own, Layer(name, {"output": water})]).output_settings

    def encoded_for(self, capacity: Capacity) -> Self:
        """The volume with the encoding that its config asks of a format."""
        return replace(self, encoding=Encoding.choose(self.output_settings(), capacity, self.finite_range))

    def stored_slices(self) -> Iterator[Array]:
        """Yield each slice's numbers as the encoding stores them."""
        return map(self.encoding.stored, self.slices())

    def marks(self) -> dict[str, Any]:
        """The format's version, the product's version and the config."""
        return format_marks(self.config, FORMAT_VERSION if self.encoding.is_scaled else USUAL_VERSION)

    def notes(self) -> str:
        """The record as JSON, for formats that have room for one string."""
        curves = {name: np.asarray(values).tolist() for name, values in self.history.items()}
        scale = {"encoding": self.encoding.record()} if self.encoding.is_scaled else {}
        record = {"origin_mm": self.grid.origin_mm, **scale, "summary": self.summary, "history": curves}
        return json.dumps({**self.marks(), **record}, default=str)


def rescaled(record: Mapping[str, Any], slope: float, intercept: float) -> dict[str, Any]:
    """A record with the scale that its file's own header states, which other programs keep up to date."""
    return {**record, "encoding": {**record.get("encoding", {}), "slope": slope, "intercept": intercept}}


def read_notes(text: str, path: Path) -> dict[str, Any]:
    """Parse the record that `StoredVolume.notes` wrote. Any other text gives an empty record."""
    notes: dict[str, Any] = json.loads(text) if text.startswith('{"format_version"') else {}
    check_format(notes, path)
    return notes
