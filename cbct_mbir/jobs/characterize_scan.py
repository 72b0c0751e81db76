"""Noise, alignment, blur and shading, from air frames or from a scan itself."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import (
    ALIGNMENT_KEYS,
    SECTIONS,
    SPOT_WIDTH_KEYS,
    VIEW_FINDINGS,
    Calibration,
    Findings,
    evidence_of,
)
from cbct_mbir.correct.reader import FrameReader
from cbct_mbir.errors import InputError
from cbct_mbir.estimate import calibrate
from cbct_mbir.estimate.blur.detector import successive_views
from cbct_mbir.estimate.blur.noise_in_air import NoiseEstimate, noise_from_scan, readout_noise_counts
from cbct_mbir.estimate.frames.air import Air
from cbct_mbir.io.calibration import store_calibration
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.report import Report
from cbct_mbir.jobs.requests import request_for
from cbct_mbir.plots.calibration import plot_air_noise, plot_alignment
from cbct_mbir.plots.evidence import plot_evidence
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.scan import Scan
from cbct_mbir.settings.acquisition import SHADING_KEYS
from cbct_mbir.test_objects.settings import rounded


def _successive_frames(source: ScanInput, tube: str) -> Floats:
    if (count := source.raw.shape[0]) < 2:
        raise InputError(
            f"{source.raw.name} has one frame, and noise shows between frames. Acquire 16 or more "
            f"with the tube {tube}."
        )
    return successive_views(FrameReader(source.raw, source.config.scan), np.arange(count), thorough=True)


def _noise_curves(found: NoiseEstimate, pitch: tuple[float, float]) -> dict[str, Array]:
    axial, transaxial = (
        np.fft.fftshift(np.fft.fftfreq(n, p)) for n, p in zip(found.power.shape, pitch, strict=True)
    )
    spectra = {
        name: np.fft.fftshift(power) * pitch[0] * pitch[1]
        for name, power in (("nps", found.power), ("fit", found.model))
    }
    return {**spectra, "axial_frequency_per_mm": axial, "transaxial_frequency_per_mm": transaxial}


def characterize_noise(source: ScanInput, dark: ScanInput | None) -> Report:
    """Gain and detector blur from the air in `source`, and readout noise from `dark` frames."""
    readout = readout_noise_counts(_successive_frames(dark, "off")) if dark else 0.0
    config, frames = source.config, _successive_frames(source, "on")
    pitch, air = config.geometry.pitch_mm(), Air.find(frames[:: len(frames) // 8 + 1])
    found = noise_from_scan(frames, air.level, readout_counts=readout, aspect=pitch[0] / pitch[1])
    if found is None:
        raise InputError(
            f"{source.raw.name} has too little noisy air. Acquire 16 or more frames with nothing in the beam."
        )
    unit = (config.scan.air_level or 1.0) if config.scan.values == "line_integrals" else 1.0
    system = {
        "photons_per_count": rounded(found.photons_per_count / unit),
        "detector_blur_fwhm_mm": rounded(found.blur_fwhm_pixels[1] * pitch[1]),
    }
    if dark:
        system["readout_noise_photons"] = rounded(readout * found.photons_per_count)
    return Report(
        summary={**system, "air_level": found.mean * unit, "samples": found.samples, "lag": found.lag},
        curves=_noise_curves(found, pitch),
        config={"system": system},
        draw=lambda path: plot_air_noise(path, found, pitch, source.title),
        inputs=source.files + (dark.files if dark else ()),
        used=config,
    )


def _tells_direction(findings: Findings) -> bool:
    """Whether opposite rays, or the joint fit, tell the direction of rotation."""
    rays = evidence_of(findings, "axis_column")
    return bool(evidence_of(findings, "direction") or (rays and rays.direction and not rays.doubt))


def characterize_geometry(source: ScanInput) -> Report:
    """Estimate the axis, the detector roll and the direction of rotation, even if the config gives them."""
    if key := source.config.geometry.orbit_key:
        raise InputError(
            f"geometry.{key} gives the axis, the tilt and the direction. `characterize scan` checks for "
            "shifts."
        )
    asked = source.config.updated("geometry", **dict.fromkeys(ALIGNMENT_KEYS, "auto"))
    calibration, _ = calibrate(request_for(replace(source, config=asked), needs_gain=False))
    axis, is_certain = calibration.findings["axis_column"], _tells_direction(calibration.findings)
    if axis.doubt:  # the estimate failed, and the vendor's axis was taken
        raise InputError(f"geometry.axis_column cannot be found from this scan: {axis.doubt}.")
    found = axis.evidence
    geometry: dict[str, Any] = calibration.config.geometry.model_dump(include=set(ALIGNMENT_KEYS))
    summary = {**geometry, "direction_is_certain": is_certain}
    if not is_certain:
        del geometry["direction"]
    return Report(
        summary=summary,
        curves={"axis_column": found.columns, "mismatch": found.mismatch},
        config={"geometry": geometry},
        draw=lambda path: plot_alignment(path, found, axis.value, source.title),
        inputs=source.files,
        used=calibration.config,
    )


def _told_settings(scan: Scan, findings: Findings, *, has_flats: bool) -> dict[str, Any]:
    """The settings that are given or found. What the scan cannot tell is left out, to override nothing."""
    config = scan.config.model_dump(mode="json", exclude_none=True)
    untold = {key for key, finding in findings.items() if finding.doubt and finding.source == "default"}
    if "axis_column" not in findings or findings["axis_column"].doubt:
        untold |= {"axis_column", "tilt_deg"}
    if has_flats:  # each scan has its own flat fields
        untold.add("air_level")
    if not scan.config.scan.suppress_rings:  # a later scan may have rings
        untold.add("suppress_rings")
    if not scan.blur.has_source:
        untold.update(SPOT_WIDTH_KEYS)
    told = (key for key in SECTIONS if key in findings and key not in untold)
    return {key: config[SECTIONS[key]][key] for key in told if key in config[SECTIONS[key]]}


def _curves(calibration: Calibration, shape: tuple[int, int]) -> dict[str, Array]:
    """The findings' evidence, as arrays for the report. `shape` is that of the corrected frames."""
    findings, geometry, curves = calibration.findings, calibration.config.geometry, dict[str, Array]()
    if alignment := evidence_of(findings, "axis_column"):
        curves |= {"axis_column": alignment.columns, "mismatch": alignment.mismatch}
    if noise := evidence_of(findings, "photons_per_count", "detector_blur_fwhm_mm"):
        curves |= _noise_curves(noise, geometry.pitch_mm())
    if edges := evidence_of(findings, *SPOT_WIDTH_KEYS):
        curves["edge_fwhm_mm"] = np.array([stretch.width * edges.voxel_mm for stretch in edges.stretches])
    curves |= {key: np.array(table, float) for key in VIEW_FINDINGS if (table := getattr(geometry, key))}
    if calibration.gain_error is not None:
        gains = calibration.ring_gains
        curves["pixel_gains"] = np.ones(shape, np.float32) if gains is None else gains
    return curves


def _summary(calibration: Calibration, scan: Scan, told: dict[str, Any]) -> dict[str, Any]:
    findings, described = calibration.findings, calibration.described_findings()
    edges = evidence_of(findings, *SPOT_WIDTH_KEYS)
    return {
        **{key: told.get(key) for key in SECTIONS if key not in VIEW_FINDINGS},
        **scan.blur.widths_mm(),
        "air_level": scan.config.scan.air_level,
        "suppress_rings": bool(scan.config.scan.suppress_rings),
        "direction": scan.config.geometry.direction,
        "direction_is_certain": _tells_direction(findings),
        "edge_fwhm_mm": edges and edges.edge_mm,
        "focal_spot_doubt": edges.doubt or None if edges else None,
        "shading_doubt": next((findings[key].doubt for key in SHADING_KEYS if findings[key].doubt), None),
        "gain_error": calibration.gain_error,
        "shifts_rms_px": described["shifts_rms_px"]["value"] or None,
        "findings": described,
    }


def characterize_scan(source: ScanInput) -> Report:
    """Estimate every setting that is not given, as `reconstruct --auto` does, and report the evidence."""
    if source.config.scan.deblurred:
        raise InputError(f"{source.raw.name} is already deblurred. Characterize the original scan.")
    calibration, scan = calibrate(request_for(source, auto=True))
    told = _told_settings(scan, calibration.findings, has_flats=source.raw.flat is not None)
    summary = _summary(calibration, scan, told)
    config: dict[str, dict[str, Any]] = {}
    for key, value in told.items():
        config.setdefault(SECTIONS[key], {})[key] = value
    if scan.config.scan.spectrum:
        config.setdefault("scan", {}).update(scan.config.scan.hardening_settings())
    frame = scan.transmission(slice(0, 1))[0]
    return Report(
        summary=summary,
        curves=_curves(calibration, scan.scanner.shape),
        config=config,
        draw=lambda path: plot_evidence(path, calibration, summary, frame, source.title),
        inputs=source.files,
        used=scan.config,
        store=lambda file: store_calibration(file, calibration),
    )


def evidence_picture(source: ScanInput, calibration: Calibration, scan: Scan) -> bytes:
    """The picture of `characterize scan` for a calibration that was just made, as a PNG."""
    told = _told_settings(scan, calibration.findings, has_flats=source.raw.flat is not None)
    picture, frame = io.BytesIO(), scan.transmission(slice(0, 1))[0]
    plot_evidence(picture, calibration, _summary(calibration, scan, told), frame, source.title)
    return picture.getvalue()
