"""Opens any supported input, and settles its config."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.calibration import Calibration
from cbct_mbir.config.layers import Layer, merge
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.hdf5 import open_if_hdf5, text
from cbct_mbir.io.reading import reading, recording_files
from cbct_mbir.io.results import check_format
from cbct_mbir.io.scans import read_contents
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.deblurred import check_deblurred, drop_applied
from cbct_mbir.io.scans.ordering import frames_of, in_view_order
from cbct_mbir.io.scans.references import joined, steadied, with_references
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config


@dataclass(frozen=True)
class ScanInput:
    """An open scan, with its settings merged and checked."""

    raw: RawScan
    config: Config
    layout: str  # the name of its format
    files: tuple[Path, ...]  # the input files, which no output may replace
    given: frozenset[str]  # the keys that the user has set, without their sections
    calibration: tuple[Calibration, str] | None = None  # a stored one, and the name of its file
    path: Path | None = None  # None for frames in memory
    repeated: tuple[tuple[str, Mapping[str, Any]], ...] = ()  # the name and provenance of each -c VOLUME

    @property
    def title(self) -> str:
        """A short name, for pictures."""
        return Path(self.raw.name).name


def _with_nulls(config: Config, carried: Mapping[str, Any]) -> Config:
    """Mark the file's settings that the user has set to null, so that a stored config nulls them again."""
    now = config.model_dump()
    return config.undoing(
        f"{section}.{key}"
        for section, values in carried.items()
        for key in values
        if (now[section] or {}).get(key, 0) is None
    )


def _reoriented(contents: ScanContents, asked: Config, needs_views: bool) -> RawScan:
    """Undo `scan.axes`, `rotation_axis` and `flip`, in the frames and in the file's geometry."""
    raw = in_view_order(contents, asked, needs_views=needs_views)
    settings, geometry = asked.scan, contents.geometry
    if settings.values == contents.scan.get("values", "intensity") == "intensity":
        raw = steadied(raw)
    raw = replace(raw, flat_frames=(), dark_frames=())
    is_turned = settings.rotation_axis == "horizontal"
    if is_turned or any(settings.flipped):
        raw = raw.rearranged(settings.reoriented)
    if is_turned and geometry.get("pixel_mm"):
        geometry["pixel_mm"].reverse()
    if is_turned and raw.stated_axis_column is not None:
        shifts = None if raw.recorded_shifts is None else raw.recorded_shifts[:, ::-1]
        raw, geometry["central_row"] = (
            replace(
                raw, recorded_shifts=shifts, stated_axis_column=(raw.shape[2] - 1) / 2, stated_central_rows=()
            ),
            None,
        )
    for key, length, is_flipped in zip(
        ("central_row", "axis_column"), raw.shape[1:], settings.flipped, strict=True
    ):
        if is_flipped and isinstance(geometry.get(key), float):
            geometry[key] = length - 1 - geometry[key]
    if settings.flipped[1] and raw.stated_axis_column is not None:
        raw = replace(raw, stated_axis_column=raw.shape[2] - 1 - raw.stated_axis_column)
    return raw


def _with_config(
    contents: ScanContents,
    name: str,
    stored: list[Layer],
    given: list[Layer],
    files: Sequence[Path],
    needs_views: bool,
) -> ScanInput:
    """Merge the settings: the user's win over those stored with the scan, and those over the reader's."""
    raw = _reoriented(contents, validate(stored + given), needs_views)
    keys = frozenset(key for name in ("geometry", "scan", "system") for key in merge(given).get(name, ()))
    if keys >= {"source_to_axis_mm", "source_to_detector_mm"}:  # the user says that it is a cone
        contents.geometry.pop("parallel", None)
    carried = [Layer(name, {"geometry": contents.geometry, "scan": contents.scan}), *stored]
    config = _with_nulls(validate(carried + given), merge(carried))
    if config.scan.deblurred:
        check_deblurred(config, validate(stored) if stored else None, name)
    inputs = dict.fromkeys([*files, *(path for layer in given for path in layer.files)])
    repeated = tuple((layer.name, layer.provenance) for layer in given if layer.provenance is not None)
    return ScanInput(raw, config, contents.layout, tuple(inputs), keys, repeated=repeated)


def _keep_first_default_strength(stored: Layer) -> None:
    """Keep the first release's default strength in its configs, which alone lack `deblur.method`."""
    settings = stored.values.get("reconstruction", {})
    is_first = "threshold" in (deblur := stored.values.get("deblur", {})) and "method" not in deblur
    if is_first and settings and not {"beta", "resolution_mm"} & settings.keys():
        settings["resolution_mm"] = "nominal"


def _stored_config(path: Path, given: list[Layer], resources: ExitStack) -> list[Layer]:
    """The config in a scan that this product wrote. What `deblur` has applied is dropped from `given`."""
    file = open_if_hdf5(path, resources)
    if file is None or not check_format(file.attrs, path):
        return []
    stored = Layer.from_text(f"the config in {path}", text(file.attrs["config"]))
    _keep_first_default_strength(stored)
    if "applied_config" in file.attrs:
        drop_applied(
            given, Layer.from_text(stored.name, text(file.attrs["applied_config"])), stored, str(path)
        )
    return [stored]


@contextmanager
def open_scan(path: Path, layers: Sequence[Layer] = (), *, needs_views: bool = True) -> Iterator[ScanInput]:
    """Open a file or folder in any format, with the user's settings over its own, to read its frames.

    A job that also takes a radiograph has no `needs_views`, so that one is not taken for a sinogram.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    given = [replace(layer, values=dict(layer.values)) for layer in layers]  # copied, as scans share them
    with ExitStack() as resources:
        with recording_files() as files, reading(path):
            stored = _stored_config(path, given, resources)
            asked = validate(stored + given)
            has_geometry = not asked.geometry.missing_keys(has_angles=True)
            contents = read_contents(path, asked.scan, resources, has_geometry=has_geometry)
        yield replace(_with_config(contents, str(path), stored, given, files, needs_views), path=path)


def scan_in_memory(
    frames: ArrayLike,
    flat: ArrayLike | None,
    dark: ArrayLike | None,
    stored: list[Layer],
    given: list[Layer],
    *,
    needs_views: bool = True,
) -> ScanInput:
    """Make a scan of arrays, as `open_scan` does of files. A flat or dark may be one frame or a stack."""
    stack = np.asarray(frames)
    if stack.ndim not in (2, 3) or not stack.size or stack.dtype.kind not in "iuf":
        raise InputError(
            f"Frames must be real numbers as [view, row, column], not {stack.dtype} of shape {stack.shape}."
        )
    stack = stack[None] if stack.ndim == 2 else stack
    flats, darks = (
        () if images is None else joined([frames_of(np.asarray(images), name)])
        for images, name in ((flat, "The flat"), (dark, "The dark"))
    )
    raw = with_references(RawScan(name="the frames", shape=stack.shape, read=stack.__getitem__), flats, darks)
    return _with_config(ScanContents(layout="array", raw=raw), "The scan", stored, given, (), needs_views)
