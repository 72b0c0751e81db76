"""Volumes as MetaImage."""

import base64
import zlib
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.io.formats.metaimage import read_metaimage
from cbct_mbir.io.volumes.encoding import Capacity
from cbct_mbir.io.volumes.lps import SIGNS, as_volume
from cbct_mbir.io.volumes.raw import write_raw
from cbct_mbir.io.volumes.volume import StoredVolume, read_notes

CAPACITY = Capacity()
TYPES = {"<f4": "MET_FLOAT", "<i2": "MET_SHORT", "<u2": "MET_USHORT", "|u1": "MET_UCHAR"}
RECORD_KEY = "cbct_mbir_record_"
RECORD_LINE, LARGEST_RECORD = 400, 1 << 26  # ITK reads no line over 500 characters


def _spaced(numbers: ArrayLike) -> str:
    return " ".join(map(str, np.ravel(numbers).tolist()))


def lay_out(file: IO[bytes], volume: StoredVolume, padding: int) -> int:
    """Write the header of an uncompressed MetaImage, and return the offset of the values.

    The record is deflated, encoded in base 64 and split over numbered keys.
    """
    record = base64.b64encode(zlib.compress(volume.notes().encode())).decode()
    lines = (record[start : start + RECORD_LINE] for start in range(0, len(record), RECORD_LINE))
    header = {
        "ObjectType": "Image",
        "NDims": "3",
        "BinaryData": "True",
        "BinaryDataByteOrderMSB": "False",
        "CompressedData": "False",
        "TransformMatrix": _spaced(np.diag(SIGNS)),
        "Offset": _spaced(SIGNS * volume.grid.origin_mm[::-1]),
        "ElementSpacing": _spaced(volume.grid.voxel_mm[::-1]),
        **{f"{RECORD_KEY}{index:05d}": line for index, line in enumerate(lines)},
        "DimSize": _spaced(volume.grid.shape[::-1]),
        "ElementType": TYPES[volume.encoding.dtype],
        "ElementDataFile": "LOCAL",
    }
    *fields, last = (f"{key} = {value}\n" for key, value in header.items())
    blank_lines = "".join(" " if index % RECORD_LINE else "\n" for index in reversed(range(padding)))
    return file.write("".join([*fields, blank_lines, last]).encode())


def write(path: Path, volume: StoredVolume) -> None:
    """Write a volume as an uncompressed .mha file."""
    write_raw(path, volume, lay_out)


def read(path: Path) -> StoredVolume:
    """Read any MetaImage volume whose axes are not oblique."""
    image = read_metaimage(path)
    packed = "".join(line for key, line in sorted(image.header.items()) if key.startswith(RECORD_KEY))
    record = zlib.decompressobj().decompress(base64.b64decode(packed), LARGEST_RECORD)
    return as_volume(image, path, read_notes(record.decode(), path))
