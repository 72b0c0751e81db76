"""Stores a `Calibration` in HDF5, and reads back what `characterize` wrote."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cbct_mbir.calibration import (
    AirReading,
    Calibration,
    Defects,
    Finding,
    FrameCorrection,
    MaterialMap,
    Patches,
    ScanIdentity,
    ScatterScale,
    applicable_keys,
    as_setting,
    setting,
)
from cbct_mbir.config.layers import Layer
from cbct_mbir.config.validation import validate
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.formats.hdf5 import open_hdf5, text
from cbct_mbir.io.reading import reading
from cbct_mbir.io.results import check_format
from cbct_mbir.runtime.arrays import Doubles, as_floats
from cbct_mbir.selection import Selection
from cbct_mbir.settings import Config

GROUP = "calibration"
FRAME_ARRAYS = ("views", "drift", "row_checksums")
FRAME_NUMBERS = ("air_level", "follows_air", "checksum", "fault_counts")


def _store_frames(group: h5py.Group, frames: FrameCorrection) -> None:
    selection, defects = frames.selection, frames.defects
    spans = {"rows": selection.rows, "columns": selection.columns, "asked_rows": frames.asked_rows}
    record = {
        **{name: getattr(frames, name) for name in FRAME_NUMBERS},
        **{name: (span.start, span.stop) for name, span in spans.items()},
        "binning": selection.binning,
        "first_view": selection.views.start,
        "view_step": selection.views.step,
        "air": defects.air,
        "ceiling": defects.ceiling,
        "clipped_level": defects.clipped_level,
        "warnings": frames.warnings,
    }
    group["record"] = json.dumps(record)
    group.update({name: getattr(frames, name) for name in FRAME_ARRAYS})
    if frames.heel is not None:
        group["heel"] = frames.heel
    blind = group.create_group("blind")
    for kind, mask in defects.blind.items():
        blind.create_dataset(kind, data=mask, compression="gzip")
    patches = frames.patches.values()
    group["patches/views"] = np.array(list(frames.patches), np.int64)
    group["patches/counts"] = np.array([len(each.places) for each in patches], np.int64)
    group["patches/places"] = np.concatenate([np.zeros(0, np.uint32), *(each.places for each in patches)])
    group["patches/values"] = np.concatenate([np.zeros(0, np.float32), *(each.values for each in patches)])


def _load_frames(group: h5py.Group) -> FrameCorrection:
    record, patches = (
        json.loads(group["record"][()]),
        {key: each[()] for key, each in group["patches"].items()},
    )
    rows, columns, asked_rows = (slice(*record[name]) for name in ("rows", "columns", "asked_rows"))
    first, step = record.get("first_view", 0), record["view_step"]
    views = range(first, first + step * len(group["row_checksums"]), step)
    places, values = (np.split(patches[name], np.cumsum(patches["counts"]))[:-1] for name in Patches._fields)
    return FrameCorrection(
        selection=Selection(rows, columns, as_setting(record["binning"]), views),
        asked_rows=asked_rows,
        defects=Defects(
            {kind: mask[()] for kind, mask in group["blind"].items()},
            record["air"] and AirReading(*record["air"]),
            record["ceiling"],
            record["clipped_level"],
        ),
        heel=group["heel"][()] if "heel" in group else None,
        patches=dict(zip(patches["views"].tolist(), map(Patches, places, values), strict=True)),
        warnings=tuple(record["warnings"]),
        **{name: record[name] for name in FRAME_NUMBERS},
        **{name: group[name][()] for name in FRAME_ARRAYS},
    )


def _load_map(dataset: h5py.Dataset) -> MaterialMap:
    grid = Grid(**{key: tuple(value) for key, value in json.loads(dataset.attrs["grid"]).items()})
    if dataset.shape != grid.native_shape or not np.isfinite(shares := as_floats(dataset[()])).all():
        raise InputError(f"{dataset.file.filename} is damaged: its map of the materials cannot be used.")
    return MaterialMap(shares, grid)


def store_calibration(file: h5py.File, calibration: Calibration) -> None:
    """Add a calibration to an open file, whole but for the evidence of its findings."""
    group = file.create_group(GROUP)
    record = {
        "stated": calibration.stated.model_dump(mode="json", exclude_none=True, exclude={"simulation"}),
        "findings": {
            key: {name: value for name, value in vars(finding).items() if name != "evidence"}
            for key, finding in calibration.findings.items()
        },
        "scan": calibration.scan and asdict(calibration.scan),
        "searched_share": calibration.searched_share,
        "scatter_scale": calibration.scatter_scale,
        "geometry_warnings": calibration.geometry_warnings,
        "angle_step_deg": calibration.angle_step_deg,
        "request_digest": calibration.request_digest,
    }
    group["record"] = json.dumps(record)
    if calibration.ring_gains is not None:
        group["ring_gains"] = calibration.ring_gains
    if found := calibration.material_map:
        shares = group.create_dataset("material_map", data=found.shares, compression="gzip")
        shares.attrs["grid"] = json.dumps(asdict(found.grid))
    if calibration.frames:
        _store_frames(group.create_group("frames"), calibration.frames)


def load_calibration(file: h5py.File) -> Calibration | None:
    """The calibration in an open file, if it holds one."""
    if (group := file.get(GROUP)) is None:
        return None
    record = json.loads(group["record"][()])
    scan, scale = record["scan"], record["scatter_scale"]
    stated = Config.model_validate(record["stated"])
    calibration = Calibration(
        stated=stated,
        # A key that was no finding when the file was written counts as given.
        findings={
            key: Finding(value, "given") for key in applicable_keys(stated) if (value := setting(stated, key))
        }
        | {
            key: Finding(**{**values, "value": as_setting(values["value"])})
            for key, values in record["findings"].items()
        },
        scan=scan and ScanIdentity(**{**scan, "shape": tuple(scan["shape"])}),
        frames=_load_frames(group["frames"]) if "frames" in group else None,
        ring_gains=group["ring_gains"][()] if "ring_gains" in group else None,
        searched_share=record["searched_share"],
        scatter_scale=scale and ScatterScale(*scale),
        material_map=_load_map(group["material_map"]) if "material_map" in group else None,
        geometry_warnings=tuple(record["geometry_warnings"]),
        angle_step_deg=record["angle_step_deg"],
        request_digest=record["request_digest"],
    )
    if (gains := calibration.ring_gains) is not None and (frames := calibration.frames):
        shape = (frames.asked_rows.stop - frames.asked_rows.start, frames.selection.shape[1])
        if gains.shape != shape or not (np.isfinite(gains) & (gains > 0)).all():
            raise InputError(
                f"{file.filename} is damaged: its ring gains are not {shape[0]} x {shape[1]} numbers above 0."
            )
    return calibration


def _from_settings_alone(config: Config, summary: dict[str, Any]) -> Calibration:
    """Build a calibration from an older `characterize scan` file, which holds only a config and a summary.

    A null in the summary marks a value that the scan did not tell.
    """
    system = config.system
    told = {key: value is not None for key, value in summary.items()} | {
        "direction": summary["direction_is_certain"],
        **dict.fromkeys(("shifts_px", "beam_hardening", "scatter"), True),  # every such run sought them
    }
    told |= {"central_row": config.geometry.central_row is not None}
    told["detector_blur_fwhm_mm"] &= bool(system.detector_blur_fwhm_mm or system.detector_mtf)
    findings = {
        key: Finding(setting(config, key), "estimated" if told.get(key) else "default")
        for key in applicable_keys(config)
    }
    return Calibration(stated=config, findings=findings)


def read_calibration(path: Path) -> Calibration:
    """The calibration that `characterize scan` stored in this file."""
    if not path.is_file():
        raise InputError(f"The calibration {path} does not exist, or is not a file.")
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file, reading(path):
            summary = json.loads(file.attrs.get("summary", "{}")) if check_format(file.attrs, path) else {}
            if "focal_spot_doubt" in summary:  # only `characterize scan` writes this key
                if calibration := load_calibration(file):
                    return calibration
                config = validate([Layer.from_text(f"the config in {path}", text(file.attrs["config"]))])
                return _from_settings_alone(config, summary)
    raise InputError(
        f"{path} is no calibration. Give the HDF5 file that `characterize scan` wrote; a YAML goes with -c."
    )


def read_detector_mtf(path: Path) -> tuple[Doubles, Doubles]:
    """The frequencies and presampled MTF that `characterize edge` stored for a detector."""
    with open_hdf5(path) as file:
        if (
            not check_format(file.attrs, path)
            or "detector_blur_fwhm_mm" not in file.attrs
            or "mtf" not in file
        ):
            raise InputError(
                f"--detector {path} is not the HDF5 that `characterize edge` wrote for the detector."
            )
        return file["frequency_per_mm"][()], file["mtf"][()]
