"""Volumes as ImageJ stacks."""

import warnings
from pathlib import Path

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.reading import MM_PER_UNIT
from cbct_mbir.io.writers.volume import StoredVolume, read_notes


def write(path: Path, volume: StoredVolume) -> None:
    """Scaled in mm, with the record in the Info property."""
    dz, dy, dx = volume.grid.voxel_mm
    metadata = {"axes": "ZYX", "spacing": dz, "unit": "mm", "Info": volume.notes()}
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # past 4 GiB it indexes one page only, as ImageJ itself does
        tifffile.imwrite(
            temporary, volume.values, imagej=True, resolution=(1 / dx, 1 / dy), metadata=metadata
        )


def read(path: Path) -> StoredVolume:
    """Any ImageJ stack that has a scale."""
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
        return StoredVolume.checked(path, file.asarray(), voxel, notes.get("origin_mm"), notes)
