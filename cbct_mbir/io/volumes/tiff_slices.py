"""Volumes as a folder of 16-bit TIFF slices, with one window for all."""

import json
from pathlib import Path

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.images import read_image
from cbct_mbir.io.reading import note_files
from cbct_mbir.io.results import check_format
from cbct_mbir.io.volumes.folders import RECORD_NAME, atomic_folder, slice_names
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.lazy_volume import LazyVolume

TOP = 65535


def write(path: Path, volume: StoredVolume) -> None:
    """Write the slices and their record. The grey window spans every value, so none is clipped."""
    low, high = volume.finite_range()
    high = high if high > low else low + 1
    _, dy, dx = volume.grid.voxel_mm
    with atomic_folder(path) as folder:
        for name, plane in zip(slice_names(volume.grid.shape[0], ".tif"), volume.slices(), strict=True):
            grey = np.rint((plane.astype(float) - low) * (TOP / (high - low))).astype(np.uint16)
            tifffile.imwrite(
                folder / name, grey, resolution=(10 / dx, 10 / dy), resolutionunit="CENTIMETER", metadata=None
            )
        scale = {
            "window_per_mm": [low, high],
            "meaning": f"Grey values 0 and {TOP} are the window's ends, in 1/mm. Triples are [z, y, x].",
            "shape": volume.grid.shape,
            "voxel_mm": volume.grid.voxel_mm,
        }
        lines = (
            f" {json.dumps(key)}: {json.dumps(value)}"
            for key, value in (scale | json.loads(volume.notes())).items()
        )
        (folder / RECORD_NAME).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def is_in(folder: Path) -> bool:
    """Whether the folder holds TIFF slices that this product wrote, and their record."""
    return (folder / RECORD_NAME).is_file() and any(folder.glob("slice_*.tif"))


def read(path: Path) -> StoredVolume:
    """Read the slices as 1/mm. Needs the record beside them, which holds the grey window."""
    record = json.loads((path / RECORD_NAME).read_text("utf-8"))
    check_format(record, path)
    (low, high), shape = record["window_per_mm"], tuple(record["shape"])
    if len(present := list(path.glob("slice_*.tif"))) < shape[0]:
        raise InputError(f"{path} was written with {shape[0]} slices, and some are missing.")
    note_files(*present)
    names = slice_names(shape[0], ".tif")

    def read_slice(index: int) -> Array:
        if (grey := read_image(path / names[index])).shape != shape[1:] or grey.dtype != np.uint16:
            raise InputError(
                f"{path / names[index]} was changed since it was written: {RECORD_NAME} does not describe it."
            )
        return np.asarray(low + grey * ((high - low) / TOP))

    read_slice(0)
    return StoredVolume.checked(
        path, LazyVolume.of_slices(shape, read_slice), record["voxel_mm"], record["origin_mm"], record
    )
