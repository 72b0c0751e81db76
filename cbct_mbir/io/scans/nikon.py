"""Nikon's .xtekct, beside its frames."""

import logging
import re
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbct_mbir.errors import InputError
from cbct_mbir.io.configs.angles import read_angles
from cbct_mbir.io.reading import MM_PER_UNIT
from cbct_mbir.io.scans.contents import ScanContents
from cbct_mbir.io.scans.folder import pitch_factor, read_folder
from cbct_mbir.io.scans.keys import Keys
from cbct_mbir.io.scans.series import images_in
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

UNAPPLIED = {
    "DetectorOffsetY": "Set geometry.central_row to the row that the central ray meets.",
    "ObjectTilt": "The axis is taken to be parallel to the detector.",
    "CoefX0": "The rest of the beam-hardening polynomial is.",
    "Scattering": "It is the scanner's own correction for scatter.",
}


@dataclass(frozen=True, kw_only=True)
class NikonSettings:
    """What an .xtekct file says, in this product's keys."""

    geometry: dict[str, Any]
    scan: dict[str, Any]
    views: int
    shapes: tuple[tuple[float, float], ...]  # of the detector, and of its region in use
    folder: Path
    prefix: str  # of the frames' names
    unapplied: tuple[str, ...]  # a warning for each setting that is not applied


def _angles(keys: Keys) -> dict[str, float] | list[float]:
    start = keys.number("InitialAngle")
    if keys.text("AngleFile_Use").lower() == "true":
        names = [
            f"{name}.ang".lower() for name in (keys.text("InputName"), keys.text("Name"), keys.path.stem)
        ]
        beside = {path.name.lower(): path for path in keys.path.parent.iterdir()}
        for name in (*names, "_ctdata.txt"):
            if name in beside:
                angles = read_angles(beside[name])
                return list((angles + (start if abs(angles[0]) < abs(angles[0] - start) else 0)).tolist())
        warn(
            "%s asks for an angle file, but %s is not there. The steps are taken as even.",
            keys.path,
            names[0],
        )
    return {"start": start, "step": keys.number("AngularStep")}


def read_nikon_settings(path: Path) -> NikonSettings:
    """Parse an .xtekct file.

    Other readers disagree on its direction of rotation and its centre of rotation, so both are estimated from
    the data.
    """
    keys = Keys(path, "XTekCT")
    units = keys.text("Units") or "mm"
    if (to_mm := MM_PER_UNIT.get(units.lower())) is None:
        raise InputError(f"{path} gives its lengths in {units!r}, which is not a known unit.")
    geometry = {
        "source_to_axis_mm": to_mm * keys.number("SrcToObject"),
        "source_to_detector_mm": to_mm * keys.number("SrcToDetector"),
        "pixel_mm": [to_mm * keys.number(f"DetectorPixelSize{axis}") for axis in "YX"],
        "angles_deg": _angles(keys),
        "direction": "auto",
        "axis_column": "auto",
    }
    if keys.optional("ObjectRoll") or keys.optional("CentreOfRotationTop") != keys.optional(
        "CentreOfRotationBottom"
    ):
        geometry["tilt_deg"] = "auto"
    terms = [keys.optional("Scale", 1) * keys.optional(f"CoefX{power}", power == 1) for power in range(1, 5)]
    folder = path.parent / keys.text("InputFolderName").replace("\\", "/")
    return NikonSettings(
        geometry=geometry,
        scan={
            "air_level": keys.optional("WhiteLevel") or None,
            "beam_hardening": terms if any(terms[1:]) else None,
        },
        views=int(keys.number("Projections")),
        shapes=tuple(
            (keys.optional(f"{part}PixelsY"), keys.optional(f"{part}PixelsX"))
            for part in ("Detector", "Region")
        ),
        folder=folder if folder.is_dir() else path.parent,
        prefix=keys.text("InputName") or keys.text("Name"),
        unapplied=tuple(
            f"{key} of {keys.optional(key):g} is not applied. {advice}"
            for key, advice in UNAPPLIED.items()
            if keys.optional(key)
        ),
    )


def _settings_in(given: Path) -> tuple[Path, NikonSettings] | None:
    """The path and settings of the .xtekct file that is given, or is in the given folder, or else None.

    A folder may hold one for each of the scanner's own reconstructions. They must agree.
    """
    names = (
        sorted(name for name in given.iterdir() if not name.name.startswith("."))
        if given.is_dir()
        else [given]
    )
    found = [(name, read_nikon_settings(name)) for name in names if name.suffix.lower() == ".xtekct"]
    if any(settings != found[0][1] for _, settings in found):
        raise InputError(f"{given} holds several .xtekct files that differ. Give one of them as the scan.")
    return found[0] if found else None


def read(given: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """Read a Nikon scan, given its .xtekct file or the folder that holds it."""
    if not (found := _settings_in(given)):
        return None
    path, nikon = found
    if not (images := images_in(nikon.folder)):
        raise InputError(f"{path} describes {nikon.views} frames, but there are no TIFF files beside it.")
    own = [image for image in images if re.fullmatch(rf"{re.escape(nikon.prefix)}\D?\d+", image.stem, re.I)]
    raw = read_folder(nikon.folder, settings, resources, own)
    for warning in nikon.unapplied:
        warn("%s: %s", path, warning)
    if raw.shape[0] not in (nikon.views, nikon.views + 1):  # a last frame may repeat the first
        warn("%s states %d projections, but %d frames are there.", path, nikon.views, raw.shape[0])
    factor = pitch_factor(nikon.shapes, raw.shape[1:], path) or 1
    geometry = nikon.geometry | {"pixel_mm": [factor * pitch for pitch in nikon.geometry["pixel_mm"]]}
    angles = geometry["angles_deg"]
    if isinstance(angles, list) and len(angles) == raw.shape[0] - 1 == nikon.views:
        geometry["angles_deg"] = [*angles, angles[0] + 360]
    if nikon.scan["beam_hardening"]:
        log.info("scan.beam_hardening is that of %s, unless it is given.", path)
    return ScanContents(layout="Nikon XT", raw=raw, geometry=geometry, scan=nikon.scan)
