"""MetaImage files: a text header, then the values, or the name of a file that holds them."""

import math
import zlib
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.placed import PlacedImage
from cbct_mbir.io.reading import check_fits, reading
from cbct_mbir.runtime.arrays import Array, Doubles

SUFFIXES = (".mha", ".mhd")
TYPES = {
    "MET_CHAR": "i1", "MET_UCHAR": "u1", "MET_SHORT": "i2", "MET_USHORT": "u2",
    "MET_INT": "i4", "MET_UINT": "u4", "MET_LONG": "i4", "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8", "MET_ULONG_LONG": "u8", "MET_FLOAT": "f4", "MET_DOUBLE": "f8",
}  # fmt: skip
MOST_HEADER_LINES, LONGEST_LINE = 100_000, 1 << 23


def _header(path: Path) -> tuple[dict[str, str], int]:
    """The header's keys and values, and the byte offset at which it ends."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        for line in islice(iter(lambda: file.readline(LONGEST_LINE), b""), MOST_HEADER_LINES):
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[key.strip()] = value.strip()
            if key.strip() == "ElementDataFile":
                return header, file.tell()
    raise InputError(f"{path} is not a MetaImage: its header names no ElementDataFile.")


def _numbers(header: dict[str, str], keys: tuple[str, ...], count: int) -> Doubles | None:
    if (key := next((key for key in keys if key in header), None)) is None:
        return None
    numbers = np.array(header[key].split(), float)
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise ValueError(f"{key} needs {count} numbers")
    return numbers


def _is_set(header: dict[str, str], *keys: str) -> bool:
    return any(header.get(key, "")[:1] in ("T", "t", "1") for key in keys)


def _values(path: Path, start: int, header: dict[str, str], shape: tuple[int, ...]) -> Array:
    order = ">" if _is_set(header, "BinaryDataByteOrderMSB", "ElementByteOrderMSB") else "<"
    dtype = np.dtype(order + TYPES[header["ElementType"]])
    size, stored = math.prod(shape) * dtype.itemsize, path.stat().st_size
    data: Any = np.memmap(path, "u1", "r", start) if stored > start else np.zeros(0, "u1")
    if _is_set(header, "CompressedData"):
        check_fits(path, size)
        data = np.frombuffer(zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, size), "u1")
    else:
        skipped = int(header.get("HeaderSize", 0))
        data = data[-size:] if skipped < 0 else data[skipped:]
    if len(data) < size:
        raise InputError(f"{path} is incomplete: it holds {len(data)} of its {size} bytes.")
    return np.asarray(data[:size]).view(dtype).reshape(shape)


def read_metaimage(path: Path) -> PlacedImage:
    """Read a 2D or 3D MetaImage. Uncompressed values stay in the file until they are used."""
    with reading(path):
        header, end = _header(path)
        try:
            shape = tuple(map(int, header["DimSize"].split()))[::-1]
            axes, name = len(shape), header["ElementDataFile"]
            if axes not in (2, 3) or min(shape) < 1 or header.get("ElementNumberOfChannels", "1") != "1":
                raise ValueError("it needs two or three axes, and one value a pixel")
            if header["ElementType"] not in TYPES or header.get("BinaryData", "True")[:1] in "Ff0":
                raise ValueError("its values are not binary numbers")
            if name.startswith("LIST") or "%" in name:
                raise ValueError("its values are spread over several files")
            source, start = (path, end) if name.upper() == "LOCAL" else (path.parent / name, 0)
            with reading(source):
                values = _values(source, start, header, shape)
            origin = _numbers(header, ("Offset", "Origin", "Position"), axes)
            directions = _numbers(header, ("TransformMatrix", "Rotation", "Orientation"), axes**2)
            return PlacedImage(
                values=values,
                spacing=_numbers(header, ("ElementSpacing", "ElementSize"), axes),
                origin=np.zeros(axes) if origin is None else origin,
                directions=np.eye(axes) if directions is None else directions.reshape(axes, axes),
                header=header,
            )
        except KeyError as error:
            raise InputError(f"{path} cannot be read as a MetaImage: it has no {error.args[0]}.") from error
        except (ValueError, zlib.error) as error:
            raise InputError(f"{path} cannot be read as a MetaImage: {error}.") from error
