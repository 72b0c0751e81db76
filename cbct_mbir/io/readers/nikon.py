"""Nikon's .xtekct, beside its frames."""

import configparser
import logging
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from cbct_mbir.config.yaml_text import MOST_BYTES, decode
from cbct_mbir.errors import InputError
from cbct_mbir.io.readers.contents import ScanContents
from cbct_mbir.io.readers.folder import images_in, read_folder
from cbct_mbir.io.reading import MM_PER_UNIT, reading
from cbct_mbir.settings import ScanSettings

log = logging.getLogger(__name__)

UNAPPLIED = {
    "DetectorOffsetY": "Set geometry.central_row to the row that the central ray meets.",
    "ObjectTilt": "The axis is taken to be parallel to the detector.",
}


@dataclass(frozen=True, kw_only=True)
class NikonSettings:
    """What an .xtekct file says, in this product's keys."""

    geometry: dict[str, Any]
    air_level: float | None
    views: int
    folder: Path


def read_nikon_settings(path: Path) -> NikonSettings:
    """Readers disagree on the file's sense of rotation and its centre, so those are left to the data."""
    parser = configparser.ConfigParser(interpolation=None, strict=False, allow_no_value=True)
    with reading(path), path.open("rb") as file:
        parser.read_string(decode(file.read(MOST_BYTES)))

    def value(key: str) -> float:
        try:
            return float(parser["XTekCT"][key].replace(",", "."))
        except (KeyError, ValueError, AttributeError) as error:
            raise InputError(f"{path} has no number for {key} in its [XTekCT] section.") from error

    def optional(key: str) -> float:
        return value(key) if parser.get("XTekCT", key, fallback=None) else 0.0

    units = parser.get("XTekCT", "Units", fallback=None) or "mm"
    if (to_mm := MM_PER_UNIT.get(units.lower())) is None:
        raise InputError(f"{path} gives its lengths in {units!r}, which is not a known unit.")
    geometry = {
        "source_to_axis_mm": to_mm * value("SrcToObject"),
        "source_to_detector_mm": to_mm * value("SrcToDetector"),
        "pixel_mm": [to_mm * value(f"DetectorPixelSize{axis}") for axis in "YX"],
        "angles_deg": {"start": value("InitialAngle"), "step": value("AngularStep")},
        "direction": "auto",
        "axis_column": "auto",
    }
    if optional("ObjectRoll") or optional("CentreOfRotationTop") != optional("CentreOfRotationBottom"):
        geometry["tilt_deg"] = "auto"
    for key, advice in UNAPPLIED.items():
        if optional(key):
            log.warning("%s: %s of %g is not applied. %s", path, key, optional(key), advice)
    folder = path.parent / (parser["XTekCT"].get("InputFolderName") or "").replace("\\", "/")
    return NikonSettings(
        geometry=geometry,
        air_level=value("WhiteLevel") if "WhiteLevel" in parser["XTekCT"] else None,
        views=int(value("Projections")),
        folder=folder if folder.is_dir() else path.parent,
    )


def _settings_file(path: Path) -> Path | None:
    names = [name for name in path.iterdir() if not name.name.startswith(".")] if path.is_dir() else [path]
    found = [name for name in names if name.suffix.lower() == ".xtekct"]
    if len(found) > 1:
        raise InputError(f"{path} holds several .xtekct files. Give one of them as the scan.")
    return found[0] if found else None


def read(given: Path, settings: ScanSettings, resources: ExitStack) -> ScanContents | None:
    """From the settings file, or from the folder that holds it."""
    if not (path := _settings_file(given)):
        return None
    nikon = read_nikon_settings(path)
    if not images_in(nikon.folder):
        raise InputError(f"{path} describes {nikon.views} frames, but there are no TIFF files beside it.")
    found = read_folder(nikon.folder, settings)
    if found.raw.shape[0] not in (nikon.views, nikon.views + 1):  # a last frame may repeat the first
        log.warning(
            "%s states %d projections, but %d frames are there.", path, nikon.views, found.raw.shape[0]
        )
    scan = {"air_level": nikon.air_level}
    return replace(found, layout="Nikon XT", geometry=nikon.geometry, scan=scan, files=(path, *found.files))
