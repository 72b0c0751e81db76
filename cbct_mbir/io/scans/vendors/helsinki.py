"""The University of Helsinki's `<project>.txt`, beside `<project>0001.tif` and the rest."""

import re
from pathlib import Path

from cbct_mbir.errors import InputError
from cbct_mbir.io.reading import MM_PER_UNIT
from cbct_mbir.io.scans.keys import Keys, settings_text
from cbct_mbir.io.scans.vendors.described import Described, unmodelled

PANEL_SHAPE, PANEL_PITCH_MM = (2368, 2240), 0.05  # of the laboratory's Hamamatsu C7942CA-22


def is_settings(path: Path) -> bool:
    """Whether this is a Helsinki settings file, judged by a key that no other format has."""
    return path.suffix.lower() == ".txt" and bool(
        re.search(r"(?im)^DistanceSourceOrigin\s*=", settings_text(path, 1 << 14))
    )


def _mm(keys: Keys, key: str, unit_key: str) -> float:
    if (to_mm := MM_PER_UNIT.get((unit := keys.text(unit_key) or "mm").lower())) is None:
        raise InputError(f"{keys.path} gives {key} in {unit!r}, which is not a known unit.")
    return to_mm * keys.length(key)


def describe(path: Path) -> Described:
    """Parse a Helsinki settings file. It states no axis position, air level or frame size."""
    keys = Keys(path)
    if (kind := keys.text("GeometryType")) and not re.match("cone|fan", kind, re.I):
        raise unmodelled(path, f"the geometry type {kind!r}")
    pitch, views = _mm(keys, "PixelSize", "PixelSizeUnit"), int(keys.length("NumberImages"))
    is_panel = abs(pitch - PANEL_PITCH_MM) < 1e-9 and "C7942" in keys.text("Detector")
    # The pixel size is that of the frames, unless it is the bare panel's and they were binned on it.
    binning = int(found[0]) if is_panel and (found := re.match(r"[1-9]", keys.text("Binning"))) else 1
    return Described(
        layout="Helsinki",
        path=path,
        prefixes=(path.stem, keys.text("ProjectName")),
        source_to_axis_mm=_mm(keys, "DistanceSourceOrigin", "DistanceUnit"),
        source_to_detector_mm=_mm(keys, "DistanceSourceDetector", "DistanceUnit"),
        pixel_mm=(binning * pitch, binning * pitch),
        views=views,
        start_deg=keys.optional("AngleFirst"),
        step_deg=keys.number("AngleInterval"),
        shape=(PANEL_SHAPE[0] // binning, PANEL_SHAPE[1] // binning) if is_panel else (0, 0),
    )
