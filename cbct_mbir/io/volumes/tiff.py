"""Volumes as ImageJ stacks."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.images import TIFF_SUFFIXES
from cbct_mbir.io.reading import MM_PER_UNIT, reading
from cbct_mbir.io.volumes.encoding import Capacity, Encoding
from cbct_mbir.io.volumes.raw import write_raw
from cbct_mbir.io.volumes.volume import StoredVolume, read_notes, rescaled
from cbct_mbir.runtime.lazy_volume import LazyVolume, Voxels
from cbct_mbir.runtime.warnings import warn

CAPACITY = Capacity(shows_window=True)
STRAIGHT_LINE = 0  # ImageJ's number for the calibration function c0 + c1 x
SIGNED_SHIFT = 32768  # ImageJ adds this to signed 16-bit numbers as it opens them
ORIGINS = ("zorigin", "yorigin", "xorigin")
LARGEST_CLASSIC, PAGE_BYTES = 2**32 - 2**25, 256  # with room for the record, and for each page's tags


def _grey_scale(encoding: Encoding) -> dict[str, Any]:
    """ImageJ's fields for the display range, and for the values that grey levels stand for."""
    fields: dict[str, Any] = {}
    if encoding.window_per_mm:
        shift = SIGNED_SHIFT * (encoding.dtype == "<i2")
        fields["min"], fields["max"] = (encoding.level(end) + shift for end in encoding.window_per_mm)
    if np.dtype(encoding.dtype).kind == "u":
        fields |= {
            "cf": STRAIGHT_LINE,
            "c0": encoding.intercept,
            "c1": encoding.slope,
            "vunit": encoding.units,
        }
    return fields


def lay_out(file: IO[bytes], volume: StoredVolume, padding: int) -> int:
    """Write all of the ImageJ TIFF but the voxel values, and return their offset.

    The scale is in mm, and the record is in the Info property.
    """
    dz, dy, dx = volume.grid.voxel_mm
    notes = volume.notes() + " " * (padding // 2)  # it is stored as UTF-16
    metadata = {"axes": "ZYXS", "spacing": dz, "unit": "mm", "Info": notes, **_grey_scale(volume.encoding)}
    # The origin is in voxels. ImageJ shows coordinates relative to it, and updates it when it crops.
    metadata |= dict(zip(ORIGINS, np.divide(volume.grid.origin_mm, (-dz, -dy, -dx)).tolist(), strict=True))
    options: dict[str, Any] = {"resolution": (1 / dx, 1 / dy), "metadata": metadata, "byteorder": "<"}
    # Past 4 GiB, ImageJ's own form indexes one page, and most other programs then see one slice.
    (slices, *plane), dtype = volume.grid.shape, np.dtype(volume.encoding.dtype)
    options["bigtiff"] = slices * (dtype.itemsize * math.prod(plane) + PAGE_BYTES) > LARGEST_CLASSIC
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*nonconformant BigTIFF ImageJ")
        place = tifffile.imwrite(
            file, shape=(*volume.grid.shape, 1), dtype=dtype, imagej=True, returnoffset=True, **options
        )
    assert place
    return place[0]


def write(path: Path, volume: StoredVolume) -> None:
    """Write a volume as an ImageJ TIFF."""
    write_raw(path, volume, lay_out)


def _values(file: tifffile.TiffFile, path: Path, recorded: Sequence[int]) -> Voxels:
    series, page = file.series[0], file.pages.first
    is_whole = series.dataoffset is not None and series.dataoffset + series.nbytes <= path.stat().st_size
    values = tifffile.memmap(path, mode="r") if is_whole else file.asarray()
    if list(recorded) == [*values.shape, 1]:  # releases wrote a volume one voxel wide as one page
        values = values[..., None]
    elif values.ndim < 3 and "S" not in page.axes:  # tifffile drops any axis of length 1
        values = values.reshape(-1, page.imagelength, page.imagewidth)
    return LazyVolume.of(values) if is_whole and values.ndim == 3 else values


def read(path: Path) -> StoredVolume:
    """Read any ImageJ stack that has a spatial scale."""
    with tifffile.TiffFile(path) as file:
        metadata = file.imagej_metadata or {}
        unit = str(metadata.get("unit")).replace("\\u00B5", "u")  # ImageJ escapes the micro sign
        if not (to_mm := 1.0 if unit == "unknown" else MM_PER_UNIT.get(unit)):
            raise InputError(
                f"{path} has no scale. Set one in Fiji (Image > Properties), in mm, and save it again."
            )
        across, down = file.pages.first.resolution
        voxel = np.array([metadata.get("spacing", 1.0), 1 / down, 1 / across]) * to_mm
        notes = read_notes(str(metadata.get("Info")), path)
        origin = notes.get("origin_mm")
        if origin and metadata.keys() & set(ORIGINS):
            moved = -voxel * [metadata.get(name, 0.0) for name in ORIGINS]
            origin = origin if np.allclose(moved, origin, rtol=0, atol=1e-3 * voxel.min()) else moved.tolist()
        values = _values(file, path, notes.get("summary", {}).get("shape", ()))
        is_calibrated = metadata.get("cf") == STRAIGHT_LINE
        slope, intercept = (metadata["c1"], metadata["c0"]) if is_calibrated else (1, 0)
        volume = StoredVolume.checked(path, values, voxel, origin, rescaled(notes, slope, intercept))
    recorded = volume.summary.get("shape", volume.grid.shape)
    placed = slice(1, None) if metadata.keys() & set(ORIGINS) else slice(0)
    if np.delete(np.not_equal(recorded, volume.grid.shape), placed).any():
        warn("%s was cropped or resized since it was written, so its origin may be wrong.", path)
    return volume


def has_record(path: Path) -> bool:
    """Whether this is a TIFF volume that the product wrote."""
    if not path.is_file() or path.suffix.lower() not in TIFF_SUFFIXES:
        return False
    with reading(path), tifffile.TiffFile(path) as file:
        return "origin_mm" in read_notes(str((file.imagej_metadata or {}).get("Info")), path)
