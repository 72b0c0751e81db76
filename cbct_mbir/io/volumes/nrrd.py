"""Volumes as NRRD."""

from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.io.formats.nrrd import read_nrrd
from cbct_mbir.io.volumes.encoding import Capacity
from cbct_mbir.io.volumes.lps import SIGNS, as_volume
from cbct_mbir.io.volumes.raw import write_raw
from cbct_mbir.io.volumes.volume import StoredVolume, read_notes

CAPACITY = Capacity()
RECORD_KEY = "cbct_mbir_record"
TYPES = {"<f4": "float", "<i2": "int16", "<u2": "uint16", "|u1": "uint8"}


def _vector(numbers: ArrayLike) -> str:
    return f"({','.join(map(repr, np.add(numbers, 0.0).tolist()))})"


def lay_out(file: IO[bytes], volume: StoredVolume, padding: int) -> int:
    """Write the header of an uncompressed NRRD, with the record as a key. Returns the values' offset."""
    fields = {
        "type": TYPES[volume.encoding.dtype],
        "dimension": "3",
        "space": "left-posterior-superior",
        "sizes": " ".join(map(str, volume.grid.shape[::-1])),
        "space directions": " ".join(map(_vector, np.diag(SIGNS * volume.grid.voxel_mm[::-1]))),
        "kinds": "domain domain domain",
        "endian": "little",
        "encoding": "raw",
        "space units": '"mm" "mm" "mm"',
        "space origin": _vector(SIGNS * volume.grid.origin_mm[::-1]),
    }
    lines = ["NRRD0005", *(f"{key}: {value}" for key, value in fields.items())]
    return file.write("\n".join([*lines, f"{RECORD_KEY}:={volume.notes()}{' ' * padding}", "", ""]).encode())


def write(path: Path, volume: StoredVolume) -> None:
    """Write a volume as an uncompressed NRRD file."""
    write_raw(path, volume, lay_out)


def read(path: Path) -> StoredVolume:
    """Read any NRRD volume whose axes are not oblique."""
    image = read_nrrd(path)
    return as_volume(image, path, read_notes(image.header.get(RECORD_KEY, ""), path))
