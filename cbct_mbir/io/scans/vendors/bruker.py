"""Bruker SkyScan's .log, beside its frames."""

import re
from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.scans.keys import Keys, settings_text
from cbct_mbir.io.scans.vendors.described import Described, unmodelled
from cbct_mbir.runtime.arrays import Doubles

PART = re.compile(r"~\d+_?$")  # ends the name of each part of a tall object
VOXEL_KEYS = ("Image Pixel Size (um)", "Scaled Image Pixel Size (um)")
PARTS_ADVICE = "Reconstruct each part from its own log, such as {}~00.log."


def is_settings(path: Path) -> bool:
    """Whether this is a SkyScan log."""
    return path.suffix.lower() == ".log" and bool(
        re.search(r"(?i)object to source", settings_text(path, 1 << 16))
    )


def _shifts(path: Path, prefixes: tuple[str, ...]) -> Doubles | None:
    """The thermal drift as [view, (rows, columns)], or None if there is no `<prefix>_TS.csv`.

    Each line of that file has a view's name or number, then x and y.
    """
    names = {f"{prefix}{joint}ts.csv".lower() for prefix in prefixes for joint in ("_", "")}
    if not (found := sorted(each for each in path.parent.iterdir() if each.name.lower() in names)):
        return None
    rows = []
    for line in settings_text(found[0]).splitlines():
        fields = line.replace(",", ".").split(";") if ";" in line else line.split(",")
        try:
            x, y = map(float, [field for field in fields if field.strip()][-2:])
            rows.append((y, x))
        except ValueError:
            if rows and line.strip():
                raise InputError(
                    f"{found[0]}: {line.strip()[:40]!r} is not a view's x and y shift."
                ) from None
    return np.array(rows) if rows and np.isfinite(rows).all() else None


def describe(path: Path) -> Described:
    """Parse a SkyScan log. The frames are flat-field corrected already."""
    keys, stem = Keys(path, "Acquisition"), re.sub("_rec$", "", path.stem, flags=re.I)
    prefixes = (stem, keys.text("Filename Prefix"))
    if re.search("spiral|helical", keys.text("Scanning Trajectory") + keys.text("Type of Motion"), re.I):
        raise unmodelled(
            path,
            "a spiral trajectory with no feed of known sign",
            "Give the frames' folder, with the geometry and geometry.feed_mm_per_turn in a config.",
        )
    to_axis = keys.length("Object to Source (mm)")
    to_detector = keys.length("Camera to Source (mm)")
    # The pitch comes from the voxel size: the camera's pixel size times its binning is 1% off.
    voxel_key = next(filter(keys.text, VOXEL_KEYS), VOXEL_KEYS[0])
    pitch = keys.length(voxel_key) / 1000 * to_detector / to_axis
    rows, line = keys.optional("Number of Rows"), keys.optional("Optical Axis (line)")
    cautions = []
    if (
        keys.text("Camera Offset").upper().startswith("ON")
        or keys.optional("Number of Horizontal Offset Positions") > 1
    ):
        cautions.append(
            "the camera was offset, and its frames are taken to be joined already. Check the slices' middle."
        )
    described = Described(
        layout="Bruker SkyScan",
        path=path,
        prefixes=prefixes,
        source_to_axis_mm=to_axis,
        source_to_detector_mm=to_detector,
        pixel_mm=(pitch, pitch),
        views=int(keys.optional("Number of Files")),
        step_deg=keys.number("Rotation Step (deg)"),
        shape=(rows, keys.optional("Number of Columns")),
        optical_line=line or None,
        is_tilted=bool(keys.optional("Image Rotation")),
        air_level=keys.optional("Reference Intensity"),
        is_corrected=True,
        shifts=_shifts(path, prefixes),
        cautions=tuple(cautions),
    )
    # The log of the whole object may name its first part's frames.
    is_whole = keys.optional("Number of connected scans") > 1 and not PART.search(stem)
    if is_whole and (PART.search(prefixes[1]) or not described.frames()):
        raise unmodelled(path, "connected scans to be stitched", PARTS_ADVICE.format(stem))
    return described


def check_one_part(paths: list[Path]) -> None:
    """Refuse a folder that holds the logs of several parts of a tall object."""
    if len(parts := [path for path in paths if PART.search(path.stem) and is_settings(path)]) > 1:
        raise unmodelled(
            parts[0].parent,
            "parts of a tall object to be stitched",
            PARTS_ADVICE.format(PART.sub("", parts[0].stem)),
        )
