"""The `inspect` job, which describes a file and writes a config to start from."""

import json
import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.config.layers import Layer
from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.correct.upright import Upright
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.geometry.stated import warn_if_mirrored
from cbct_mbir.geometry.orbits import rolls_deg
from cbct_mbir.geometry.poses import dot, length
from cbct_mbir.io.atomic import atomic_path, check_output
from cbct_mbir.io.formats.hdf5 import open_hdf5
from cbct_mbir.io.reading import reading
from cbct_mbir.io.results import check_format
from cbct_mbir.io.scans import vendors
from cbct_mbir.io.scans.nikon import read_nikon_settings
from cbct_mbir.io.scans.opening import ScanInput, open_scan
from cbct_mbir.io.scans.series import images_in
from cbct_mbir.io.volumes import is_own_volume, open_volume
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.promise import promised
from cbct_mbir.projector import Backend
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.recon.support.field_of_view import field_of_view_mm
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import PER_VIEW_KEYS

# Each key's example, shown commented out while it has no value, and what it means.
TEMPLATE: dict[str, dict[str, tuple[Any, str]]] = {
    "geometry": {
        "source_to_axis_mm": (None, "from the focal spot to the rotation axis"),
        "source_to_detector_mm": (None, "from the focal spot to the detector"),
        "parallel": (True, "for a parallel beam, in place of the two distances"),
        "pixel_mm": (None, "of the stored frames; or [row pitch, column pitch]"),
        "angles_deg": (
            {"start": 0, "step": 1},
            "or a list",
        ),
        "axis_column": ("auto", "where the rotation axis projects, from 0; default: the middle"),
        "tilt_deg": ("auto", "the detector's rotation in its own plane"),
        "shifts_px": (
            "auto",
            "jitter and drift; or {file: shifts.txt}. See the manual for vectors and helices",
        ),
        "direction": ("auto", "or as-given, or reversed"),
    },
    "scan": {
        "air_level": (60000, "the unattenuated signal; default: from flat frames, else estimated"),
        "binning": (4, "for a quick first look"),
    },
    "system": {
        "detector_blur_fwhm_mm": ("auto", "the scintillator's; auto finds it from the noise in air"),
        "focal_spot_fwhm_mm": ("auto", "at the source; auto finds it from the object's edges"),
        "photons_per_count": (1, "default: estimated from the noise in air"),
    },
    "volume": {
        "shape": ([100, 500, 500], "z, y, x; default: the field of view"),
        "voxel_mm": (0.1, "default: the pixel at the axis"),
    },
    "reconstruction": {
        "method": ("wiener-fdk", "about as fast as fdk; default: correlated or one-stage, by the data"),
        "resolution_mm": (0.3, "the width of an edge; default: the sharpest within FDK's noise"),
    },
}
FILL_IN = "Write a config with -o JOB.yaml, fill in what is missing, and run: "


def starting_config(config: Config, *, has_angles: bool) -> str:
    """A commented YAML with what is known filled in, and what is missing marked."""
    given, missing = (
        config.model_dump(mode="json", exclude_defaults=True),
        config.geometry.missing_keys(has_angles=has_angles),
    )
    lines = [
        "# Fill in whatever is required, then: cbct-mbir reconstruct SCAN -c THIS.yaml --auto -o volume.h5",
        "# --auto finds alignment, blurs and corrections. `cbct-mbir characterize scan` shows the evidence.",
    ]
    for section in dict.fromkeys([*TEMPLATE, *given]):
        lines.append(f"{section}:")
        values, notes = given.get(section, {}), TEMPLATE.get(section, {})
        for key in dict.fromkeys([*notes, *values]):
            example, note = notes.get(key, (None, ""))
            if key in values:
                line = f"{key}: {json.dumps(values[key], ensure_ascii=False)}"
            elif f"{section}.{key}" in missing:
                line, note = (
                    f"{key}:",
                    f"REQUIRED: {note}" + f"; such as {json.dumps(example)}" * bool(example),
                )
            else:
                line = f"# {key}: {json.dumps(example)}"
            lines.append(f"  {line:<34} # {note}" if note else f"  {line}")
    return "\n".join(lines) + "\n"


def describe_orbit(source: ScanInput) -> dict[str, Any]:
    """The circle or helix that the views follow, and how far they stray from it."""
    scanner = stored_scanner(source.raw, source.config)
    warn_if_mirrored(scanner, source.config.geometry)
    described: dict[str, Any] = {
        "kind": scanner.orbit_name,
        "arc_deg": scanner.coverage.arc if len(set(scanner.angles_deg)) > 1 else 0.0,
        "source_to_axis_mm": scanner.source_to_axis_mm,
        "source_to_detector_mm": scanner.source_to_detector_mm,
        "field_radius_mm": scanner.field_radius_mm,
        "field_z_mm": list(field_of_view_mm(scanner)[0]),
    }
    if source.config.geometry.parallel and not source.config.geometry.orbit_key:
        described |= dict.fromkeys(("source_to_axis_mm", "source_to_detector_mm"))
    if scanner.is_helical:
        height = scanner.shape[0] * scanner.pixel_at_axis_mm[0]
        described |= {"feed_mm_per_turn": scanner.feed_mm, "pitch": abs(scanner.feed_mm) / height}
    if scanner.poses:
        upright = Upright.of(scanner, source.config.geometry).scanner
        real, steady = upright.vectors, upright.steady().vectors
        described |= {
            "source_wander_mm": float(length(real.source - steady.source).max()),
            "detector_wander_mm": float(length(real.centre - steady.centre).max()),
            "detector_turn_deg": float(np.degrees(np.arccos(min(dot(real.normal, steady.normal).min(), 1)))),
            "detector_roll_deg": float(np.abs(rolls_deg(scanner.vectors)).max()),
            "mirrored": scanner.vectors.is_mirrored,
        }
    return described


def _tables(config: Config) -> set[str]:
    """The keys that list every view, and are too long to show."""
    return {key for key in PER_VIEW_KEYS if isinstance(getattr(config.geometry, key), tuple)}


def describe_scan(source: ScanInput, backend: Backend) -> dict[str, Any]:
    """The scan's layout and size, the settings that it lacks, and its memory and time on this back end."""
    raw, config = source.raw, source.config
    missing = config.geometry.missing_keys(has_angles=raw.angles_deg is not None)
    angles = (
        raw.angles_deg if raw.angles_deg is not None and np.isfinite(raw.angles_deg).all() else np.zeros(0)
    )
    planner = Planner.of(raw, _with_stand_ins(config, raw.shape, missing)).on(backend)
    slabs = planner.slabs()
    plan = promised(planner, slabs, backend) if slabs else {"slabs": None, "reason": str(planner.refusal())}
    return {
        "layout": source.layout,
        "shape": list(raw.shape),
        "dtype": raw.read(slice(0, 1)).dtype.name,
        "angles_deg": {"count": len(angles), "first": angles[0], "last": angles[-1]} if len(angles) else None,
        "flat": raw.flat is not None,
        "dark": raw.dark is not None,
        "geometry": config.geometry.model_dump(mode="json", exclude_defaults=True, exclude=_tables(config)),
        "orbit": None if missing else describe_orbit(source),
        "missing": missing,
        "memory_needed_gib": planner.bytes_needed() / 2**30,
        "memory_available_gib": planner.available / 2**30,
        "disk_needed_gib": FLOAT_BYTES * math.prod(planner.work.requested.shape) / 2**30,
        "plan": plan,
        "next": FILL_IN * bool(missing)
        + f"cbct-mbir reconstruct SCAN {'-c JOB.yaml ' * bool(missing or source.given)}--auto -o volume.h5",
    }


def _with_stand_ins(config: Config, shape: tuple[int, int, int], missing: list[str]) -> Config:
    """The config with typical values for missing geometry, on which the volume's size hardly depends."""
    known = config.geometry
    orbit = known.source_to_axis_mm or (known.source_to_detector_mm or 1000.0) / 2
    distance = known.source_to_detector_mm or 2 * orbit
    usual = {
        "source_to_axis_mm": orbit,
        "source_to_detector_mm": distance,
        "pixel_mm": distance / 5 / max(shape[1:]),
        "angles_deg": tuple(np.linspace(0, 360, shape[0], endpoint=False)),
    }
    geometry = known.model_copy(
        update={key: value for key, value in usual.items() if f"geometry.{key}" in missing}
    )
    return config.model_copy(update={"geometry": geometry})


def describe_volume(path: Path) -> dict[str, Any]:
    """A volume's grid, the summary of the run that made it, and the command that repeats that run."""
    volume = open_volume(path)
    described = {"layout": "volume", **vars(volume.grid), **volume.summary, **vars(volume.grid)}
    if (record := volume.summary.get("provenance", {})).get("input"):
        calibration = ["--calibration", record["calibration"]] if record["calibration"] else []
        words = ["cbct-mbir", "reconstruct", record["input"], "-c", str(path), *calibration, "-o", "again.h5"]
        described["repeat"] = shlex.join(words)
    return described


def describe_other(path: Path) -> dict[str, Any] | None:
    """Describe a volume, a result, or a vendor's settings file without its frames. None for anything else."""
    if path.suffix.lower() == ".xtekct":
        nikon = read_nikon_settings(path)
        described = {
            "layout": "Nikon XT",
            "views": nikon.views,
            "geometry": nikon.geometry,
            "missing": ["frames"],
        }
        return None if images_in(nikon.folder) else described
    if without_frames := vendors.describe_without_frames(path):
        return without_frames
    if path.name.lower().endswith((".nii", ".nii.gz")) or is_own_volume(path):
        return describe_volume(path)
    if not (path.is_file() and h5py.is_hdf5(path)):
        return None
    with open_hdf5(path) as file, reading(path):
        if not check_format(file.attrs, path) or "exchange" in file:
            return None
        summary = json.loads(file.attrs.get("summary", "{}"))
        if "volume" in file:
            return {"layout": "volume", "contents": list(file), **describe_volume(path)}
        return {"layout": "results", "contents": list(file), **summary}


def inspect(
    path: Path,
    layers: Sequence[Layer],
    output: Path | None,
    *,
    force: bool,
    backend: str = "auto",
    device: int | None = None,
) -> dict[str, Any]:
    """Describe any file or folder. For a scan, write a config to start from to `output`, if it is given."""
    if summary := describe_other(path):
        if output:
            raise InputError(f"{path} holds no scan, so there is no config to write for it.")
        return summary
    with open_scan(path, layers) as source:
        summary = describe_scan(source, select_backend(backend, device))
    if output:
        check_output(output, force=force, inputs=source.files)
        with atomic_path(output) as temporary:
            temporary.write_text(
                starting_config(source.config, has_angles=source.raw.angles_deg is not None), "utf-8"
            )
    return summary
