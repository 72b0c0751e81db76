"""NeXus files that follow the NXtomo definition."""

import logging
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.io.formats.hdf5 import find, length_mm, number, open_if_hdf5, spread, text, units_of
from cbct_mbir.io.reading import MM_PER_UNIT
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.exchange import PROJECTION, named_dataset, stack_contents, warn_of_motion
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

INVALID, ALIGNMENT = 3, -1  # image keys
AXIS_NAMES = ("rx", "ry", "rz")  # the usual names of rotations
STAGE_JITTER_MM = 0.002  # what the encoders of a stage at rest may read


def tomo_entries(group: h5py.Group, depth: int = 2) -> list[h5py.Group]:
    """Entries, or their sub-entries, whose definition is NXtomo."""
    children = [child for child in map(group.get, group) if isinstance(child, h5py.Group)]
    found = [
        child
        for child in children
        if text(child.get("definition", child.attrs.get("definition"))) == "NXtomo"
    ]
    return found or [entry for child in children if depth > 1 for entry in tomo_entries(child, depth - 1)]


def _flips(entry: h5py.Group) -> tuple[bool, bool]:
    """Whether frames are stored upside down, and mirrored left to right."""
    detector = entry["instrument/detector"]
    try:
        version = float(".".join(text(entry.attrs.get("version")).split(".")[:2]))
    except ValueError:
        version = 2.0

    def flag(name: str) -> bool:
        return text(detector.get(name)).lower() in ("true", "1", "1.0")

    if version < 1.3 or "transformations" not in detector:
        return flag("y_flipped"), flag("x_flipped")
    # What a half turn about x, y and z does. Before version 2, x ran along the beam and z upwards.
    effects = [(1, 1), (1, 0), (0, 1)] if version < 2 else [(1, 0), (0, 1), (1, 1)]
    flips = np.zeros(2, int)
    for name, dataset in detector["transformations"].items():
        kind = text(dataset.attrs.get("transformation_type")) or "rotation" * (name in AXIS_NAMES)
        angle = (number(dataset) or 0.0) * (kind == "rotation")
        degrees = (np.degrees(angle) if units_of(dataset).startswith("rad") else angle) % 360
        vector = (
            np.eye(3)[AXIS_NAMES.index(name)]
            if name in AXIS_NAMES
            else np.ravel(dataset.attrs.get("vector", 0))
        )
        if abs(degrees - 180) < 0.1 and np.count_nonzero(vector) == 1:
            flips += effects[int(np.abs(vector).argmax())]
        elif 0.01 < degrees < 359.99:
            warn(
                "%s: the transformation %s turns the detector by %.4g degrees, and is not applied. See "
                "scan.rotation_axis and geometry.tilt_deg.",
                *(entry.file.filename, name, degrees),
            )
    return bool(flips[0] % 2), bool(flips[1] % 2)


def _keys(entry: h5py.Group, settings: ScanSettings) -> Array | None:
    dataset = named_dataset(
        entry.file, settings.key_dataset, "key_dataset", f"{entry.name}/instrument/detector/image_key"
    )
    if dataset is None:
        return None
    keys = np.round(np.ravel(dataset[()])).astype(int)
    control = entry.get("instrument/detector/image_key_control")
    if control is not None and control.size == keys.size:
        keys[np.round(np.ravel(control[()])) == ALIGNMENT] = INVALID
    return keys


def _check_sample_stays(entry: h5py.Group, keys: Array | None) -> None:
    """Warn if the sample stage moves between projections. Its move aside for the flats is ignored."""
    projections = slice(None) if keys is None else keys == PROJECTION
    for positions in (entry.get(f"sample/{axis}_translation") for axis in "xyz"):
        travel = spread(positions, projections)
        if travel and travel * MM_PER_UNIT.get(units_of(positions), 1.0) > STAGE_JITTER_MM:
            warn_of_motion(positions)


def read(path: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Read the file's first NXtomo entry.

    Returns None if the file has a Data Exchange group, or the config names a dataset.
    """
    file = open_if_hdf5(path, resources)
    if file is None or settings.dataset or "exchange" in file or not (entries := tomo_entries(file)):
        return None
    entry = entries[0]
    if len(entries) > 1:
        warn("%s holds %d NXtomo entries; reading %s.", file.filename, len(entries), entry.name)
    data = find(entry, "instrument/detector/data")
    if data is None:
        raise InputError(
            f"{file.filename}: {entry.name}/instrument/detector/data is missing, so there are no frames."
        )
    # Both distances are from the sample.
    source = length_mm(entry, "instrument/source/distance", "mm")
    detector = length_mm(entry, "instrument/detector/distance", "mm")
    pitch = [length_mm(entry, f"instrument/detector/{axis}_pixel_size", "um") for axis in "yx"]
    geometry = {
        "source_to_axis_mm": source,
        "source_to_detector_mm": source + detector if source and detector else None,
        "pixel_mm": pitch if all(pitch) else None,
    }
    flips = _flips(entry)
    if axis := number(entry.get("instrument/detector/x_rotation_axis_pixel_position")):
        log.info("geometry.axis_column is the file's x_rotation_axis_pixel_position, unless it is given.")
        geometry["axis_column"] = data.shape[-1] - 1 - axis if flips[1] else axis
    theta = named_dataset(
        file, settings.angle_dataset, "angle_dataset", f"{entry.name}/sample/rotation_angle"
    )
    keys = _keys(entry, settings)
    _check_sample_stays(entry, keys)
    found = stack_contents("NXtomo", file, data, theta, keys, settings, geometry=geometry)
    axes = tuple(axis for axis, flipped in zip((-2, -1), flips, strict=True) if flipped)
    return replace(found, raw=found.raw.rearranged(lambda frames: np.flip(frames, axes)))
