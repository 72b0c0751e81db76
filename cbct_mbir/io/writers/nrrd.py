"""Volumes as NRRD."""

from pathlib import Path

import numpy as np

from cbct_mbir.io.atomic import atomic_path
from cbct_mbir.io.nrrd import read_nrrd
from cbct_mbir.io.writers.lps import SIGNS, as_volume
from cbct_mbir.io.writers.volume import StoredVolume, read_notes

RECORD_KEY = "cbct_mbir_record"


def write(path: Path, volume: StoredVolume) -> None:
    """Uncompressed, with the record as a key of the header."""
    import nrrd

    header = {
        "space": "left-posterior-superior",
        "space directions": np.diag(SIGNS * volume.grid.voxel_mm[::-1]),
        "space origin": SIGNS * volume.grid.origin_mm[::-1],
        "space units": ["mm"] * 3,
        "kinds": ["domain"] * 3,
        "encoding": "raw",
        RECORD_KEY: volume.notes(),
    }
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        nrrd.write(file, volume.values, header, index_order="C")


def read(path: Path) -> StoredVolume:
    """Any NRRD volume that is not oblique."""
    image = read_nrrd(path)
    return as_volume(image, path, read_notes(image.header.get(RECORD_KEY, ""), path))
