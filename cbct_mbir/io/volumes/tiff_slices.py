"""Volumes as a folder of TIFF slices, with one window for all."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.images import read_image
from cbct_mbir.io.reading import note_files
from cbct_mbir.io.results import check_format
from cbct_mbir.io.volumes.encoding import Capacity, Encoding
from cbct_mbir.io.volumes.folders import RECORD_NAME, atomic_folder, slice_names
from cbct_mbir.io.volumes.volume import StoredVolume, rescaled
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.lazy_volume import LazyVolume

CAPACITY = Capacity(bits=(16, 8, 32))
USUAL_TYPE = "<u2"  # in format version 1 the only one, whose scale is the window


def write(path: Path, volume: StoredVolume) -> None:
    """Write the slices, and the record that says what their numbers stand for."""
    (_, dy, dx), encoding = volume.grid.voxel_mm, volume.encoding
    with atomic_folder(path) as folder:
        for name, grey in zip(slice_names(volume.grid.shape[0], ".tif"), volume.stored_slices(), strict=True):
            tifffile.imwrite(
                folder / name, grey, resolution=(10 / dx, 10 / dy), resolutionunit="CENTIMETER", metadata=None
            )
        meaning = f"Grey values are in {encoding.units}."
        if np.dtype(encoding.dtype).kind == "u":
            meaning = f"Grey values 0 and {np.iinfo(encoding.dtype).max} are the window's ends, in 1/mm."
        scale = {
            "window_per_mm": encoding.window_per_mm,
            "meaning": f"{meaning} Triples are [z, y, x].",
            "dtype": np.dtype(encoding.dtype).name,
            "shape": volume.grid.shape,
            "voxel_mm": volume.grid.voxel_mm,
        }
        described = replace(volume, encoding=Encoding()) if encoding.dtype == USUAL_TYPE else volume
        lines = (
            f" {json.dumps(key)}: {json.dumps(value)}"
            for key, value in (scale | json.loads(described.notes())).items()
        )
        (folder / RECORD_NAME).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def is_in(folder: Path) -> bool:
    """Whether the folder holds TIFF slices that this product wrote, and their record."""
    return (folder / RECORD_NAME).is_file() and any(folder.glob("slice_*.tif"))


def read(path: Path) -> StoredVolume:
    """Read the slices as 1/mm. Needs the record beside them, which holds the grey window."""
    record = json.loads((path / RECORD_NAME).read_text("utf-8"))
    check_format(record, path)
    shape, dtype = tuple(record["shape"]), np.dtype(record.get("dtype", USUAL_TYPE))
    if dtype == USUAL_TYPE:
        low, high = record["window_per_mm"]
        record = rescaled(record, (high - low) / np.iinfo(USUAL_TYPE).max, low)
    if len(present := list(path.glob("slice_*.tif"))) < shape[0]:
        raise InputError(f"{path} was written with {shape[0]} slices, and some are missing.")
    note_files(*present)
    names = slice_names(shape[0], ".tif")

    def read_slice(index: int) -> Array:
        if (grey := read_image(path / names[index])).shape != shape[1:] or grey.dtype != dtype:
            raise InputError(
                f"{path / names[index]} was changed since it was written: {RECORD_NAME} does not describe it."
            )
        return grey

    read_slice(0)
    return StoredVolume.checked(
        path, LazyVolume.of_slices(shape, read_slice), record["voxel_mm"], record["origin_mm"], record
    )
