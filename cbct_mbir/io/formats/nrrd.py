"""NRRD files, with the values after the header or in a file of their own."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.placed import PlacedImage
from cbct_mbir.io.reading import MM_PER_UNIT, check_fits, note_files, reading
from cbct_mbir.runtime.arrays import Array, Doubles

SUFFIXES = (".nrrd", ".nhdr")
MAPPED_TYPES = {
    "float": "f4",
    "uint16": "u2",
    "ushort": "u2",
    "unsigned short": "u2",
    "int16": "i2",
    "short": "i2",
}


def _to_lps(space: str) -> Doubles:
    """The sign that takes each axis to LPS, from a space such as RAS or right-anterior-superior.

    A space with any other kind of name is taken for LPS.
    """
    words = space.lower().split("-")
    letters = words[0] if len(words) == 1 else "".join(word[:1] for word in words)
    return np.array([-1.0 if letters[axis : axis + 1] == "rai"[axis] else 1.0 for axis in range(3)])


def _steps(header: dict[str, Any], axes: int) -> Doubles | None:
    """The step vector of each axis, as rows, in the file's units.

    None if the header states no steps. An axis with no step of its own gets a unit step.
    """
    if "space directions" in header:
        steps = np.array(header["space directions"], float)[:, :axes]
        steps = np.pad(steps, ((0, 0), (0, axes - steps.shape[1])))
    elif "spacings" in header:
        steps = np.diag(np.array(header["spacings"], float))
    else:
        return None
    return np.where(np.isnan(steps).any(axis=1, keepdims=True), np.eye(axes), steps)


def _mapped(path: Path, header: dict[str, Any], start: int) -> Array | None:
    """Memory-map the values if they follow the header uncompressed, or else return None."""
    shape, kind = tuple(map(int, header["sizes"][::-1])), MAPPED_TYPES.get(header.get("type", ""))
    if (
        not kind
        or header.get("encoding") != "raw"
        or any("skip" in key or key.startswith("data") for key in header)
    ):
        return None
    dtype = np.dtype(kind).newbyteorder(">" if header.get("endian") == "big" else "<")
    is_whole = (
        "endian" in header
        and min(shape) > 0
        and start + math.prod(shape) * dtype.itemsize == path.stat().st_size
    )
    return np.memmap(path, dtype, "r", start, shape) if is_whole else None


def read_nrrd(path: Path) -> PlacedImage:
    """Read a 2D or 3D NRRD file, with its spacing and origin converted to mm and to LPS."""
    import nrrd

    with reading(path), path.open("rb") as file:
        header = dict(nrrd.read_header(file))
        if (axes := len(header["sizes"])) not in (2, 3):
            raise InputError(f"{path} has {axes} axes. It needs two or three, and one value a pixel.")
        if name := header.get("data file", header.get("datafile")):
            note_files(path.parent / name)
        if (values := _mapped(path, header, file.tell())) is None:
            check_fits(path, 4 * math.prod(map(int, header["sizes"])))
            values = nrrd.read_data(header, file, str(path), index_order="C")
        unit = (header.get("space units") or header.get("units") or ["mm"])[0]
        signs, to_mm = _to_lps(header.get("space", ""))[:axes], MM_PER_UNIT.get(unit, 1.0)
        lengths = None if (steps := _steps(header, axes)) is None else np.linalg.norm(steps, axis=1)
        if lengths is not None and not (np.isfinite(lengths) & (lengths > 0)).all():
            raise InputError(f"{path} has a spacing of {lengths}, which is not a length.")
        origin = np.pad(np.nan_to_num(np.array(header.get("space origin", [0]), float)), (0, axes))[:axes]
        return PlacedImage(
            values=values,
            spacing=None if lengths is None else lengths * to_mm,
            origin=origin * signs * to_mm,
            directions=np.eye(axes) if steps is None or lengths is None else steps * signs / lengths[:, None],
            header=header,
        )
