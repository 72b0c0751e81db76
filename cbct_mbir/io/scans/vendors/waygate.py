"""Waygate's (GE phoenix) .pca, beside its frames and its .pcp table."""

from pathlib import Path

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.scans.keys import Keys, settings_text
from cbct_mbir.io.scans.vendors.described import Described, unmodelled
from cbct_mbir.runtime.arrays import Doubles

UNMODELLED_SECTIONS = {
    "Trajectory": "a trajectory other than a circle",
    "Multiscan": "a multiscan of stitched parts",
}


def is_settings(path: Path) -> bool:
    """Whether this is a Waygate settings file, judged by its suffix."""
    return path.suffix.lower() == ".pca"


def _protocol(path: Path) -> dict[str, Doubles]:
    """The RotPos, Use and XDShift columns of the .pcp table, with a value for each frame.

    Empty if there is no table. For a frame that was taken again, its last line counts.
    """
    if not (
        found := [each for each in path.parent.iterdir() if each.name.lower() == f"{path.stem}.pcp".lower()]
    ):
        return {}
    lines = [line.replace(",", ".").split() for line in settings_text(found[0]).splitlines() if line.strip()]
    if (start := next((index for index, line in enumerate(lines) if "RotPos" in line), None)) is None:
        return {}
    wanted = {name: lines[start].index(name) for name in ("RotPos", "Use", "XDShift") if name in lines[start]}
    try:
        by_frame = {
            int(line[0]): [float(line[column]) for column in wanted.values()] for line in lines[start + 1 :]
        }
        table = np.array([by_frame[number] for number in range(min(by_frame), min(by_frame) + len(by_frame))])
        return dict(zip(wanted, np.asarray_chkfinite(table).T, strict=True))
    except (ValueError, IndexError, KeyError) as error:
        raise InputError(
            f"{found[0]} is damaged or incomplete. Move it away to take the steps as even."
        ) from error


def describe(path: Path) -> Described:
    """Parse a .pca file. The frames are corrected already, though flats and darks may lie beside them."""
    keys = Keys(path, "Geometry")
    # EnableTiles is on in ordinary scans too, with one tile.
    if keys.optional("EnableTiles", 1, "VSensor") and keys.optional("NumTiles", 1, "VSensor") > 1:
        raise unmodelled(path, "a detector moved in tiles ([VSensor] NumTiles)")
    for section, mode in UNMODELLED_SECTIONS.items():
        if keys.optional("Active", 0, section):
            raise unmodelled(path, f"{mode} ([{section}] is active)")
    to_axis, to_detector, views = keys.length("FOD"), keys.length("FDD"), keys.length("NumberImages", "CT")
    # The pitch comes from the voxel size: the detector's own keys can be off by its binning.
    across = keys.length("VoxelSizeX") * to_detector / to_axis
    rows, columns = (keys.optional(f"Dim{axis}", 0, "Image") for axis in "YX")
    protocol, step = _protocol(path), keys.number("RotationSector", "CT") / views
    angles, moves = protocol.get("RotPos"), protocol.get("XDShift")
    if angles is not None:
        angles = np.unwrap(angles, period=360)
        is_even = np.allclose(angles - angles[0], step * np.arange(len(angles)), rtol=0, atol=0.002)
        angles = None if is_even else angles  # logged angles are rounded to 0.001 degrees
    return Described(
        layout="Waygate phoenix",
        path=path,
        prefixes=(path.stem,),
        source_to_axis_mm=to_axis,
        source_to_detector_mm=to_detector,
        pixel_mm=(across, across),
        views=int(views),
        step_deg=step,
        shape=(rows, columns),
        axis_column=(columns - 1) / 2 + keys.optional("CalibValue", 0, "Geometry"),
        is_tilted=bool(keys.optional("DetectorRot") or keys.optional("Tilt")),
        air_level=keys.optional("FreeRay", 0, "Image"),
        is_corrected=True,
        angles_deg=angles,
        shifts=None if moves is None else np.column_stack([0 * moves, moves]),
        is_used=protocol["Use"] != 0 if "Use" in protocol else None,
    )
