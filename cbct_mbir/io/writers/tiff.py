"""Volumes as ImageJ stacks."""

import logging
import warnings
from pathlib import Path

import numpy as np
import tifffile

from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.images import TIFF_SUFFIXES
from cbct_mbir.io.reading import MM_PER_UNIT, reading
from cbct_mbir.io.writers.volume import StoredVolume, read_notes

log = logging.getLogger(__name__)

ORIGINS = ("zorigin", "yorigin", "xorigin")


def write(path: Path, volume: StoredVolume) -> None:
    """Scaled in mm, with the record in the Info property."""
    dz, dy, dx = volume.grid.voxel_mm
    metadata = {"axes": "ZYX", "spacing": dz, "unit": "mm", "Info": volume.notes()}
    # In voxels. ImageJ shows coordinates by these, and moves them when it crops.
    metadata |= dict(zip(ORIGINS, np.divide(volume.grid.origin_mm, (-dz, -dy, -dx)).tolist(), strict=True))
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
        origin = notes.get("origin_mm")
        if origin and metadata.keys() & set(ORIGINS):
            moved = -voxel * [metadata.get(name, 0.0) for name in ORIGINS]
            origin = origin if np.allclose(moved, origin, rtol=0, atol=1e-3 * voxel.min()) else moved.tolist()
        volume = StoredVolume.checked(path, file.asarray(), voxel, origin, notes)
    recorded = volume.summary.get("shape", volume.grid.shape)
    placed = slice(1, None) if metadata.keys() & set(ORIGINS) else slice(0)
    if np.delete(np.not_equal(recorded, volume.grid.shape), placed).any():
        log.warning("%s was cropped or resized since it was written, so its origin may be wrong.", path)
    return volume


def has_record(path: Path) -> bool:
    """Whether this is a TIFF volume that the product wrote."""
    if not path.is_file() or path.suffix.lower() not in TIFF_SUFFIXES:
        return False
    with reading(path), tifffile.TiffFile(path) as file:
        return "origin_mm" in read_notes(str((file.imagej_metadata or {}).get("Info")), path)
