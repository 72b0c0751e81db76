"""Noise, alignment, blur and shading, from air frames or from a scan itself."""

from typing import Any

import numpy as np

from cbct_mbir.calibration.alignment import Alignment
from cbct_mbir.calibration.evidence import Evidence
from cbct_mbir.calibration.noise import NoiseEstimate, noise_from_scan, readout_noise_counts
from cbct_mbir.calibration.settings import rounded
from cbct_mbir.errors import InputError
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.jobs.report import Report
from cbct_mbir.plots.calibration import plot_air_noise, plot_alignment
from cbct_mbir.plots.evidence import plot_evidence
from cbct_mbir.prepare import calibrate_scan
from cbct_mbir.prepare.air import Air
from cbct_mbir.prepare.estimates import ALIGNMENT_KEYS, SPOT_WIDTH_KEYS, noise_sample
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.scan import Scan
from cbct_mbir.settings.acquisition import SHADING_KEYS

SCAN_FINDINGS = {
    "geometry": (*ALIGNMENT_KEYS, "shifts_px"),
    "scan": ("air_level", "suppress_rings", *SHADING_KEYS),
    "system": ("photons_per_count", "detector_blur_fwhm_mm", *SPOT_WIDTH_KEYS),
}


def _successive_frames(source: ScanInput, tube: str) -> Floats:
    if (count := source.raw.shape[0]) < 2:
        raise InputError(
            f"{source.raw.name} has one frame, and noise shows between frames. Acquire 16 or more "
            f"with the tube {tube}."
        )
    return noise_sample(FrameReader(source.raw, source.config.scan), np.arange(count), thorough=True)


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


def _stored_columns(source: ScanInput, found: Alignment) -> Array:
    selection = Selection.of(source.raw.shape, source.config.scan)
    return np.array(list(map(selection.stored_column, found.columns)))


def characterize_geometry(source: ScanInput) -> Report:
    """The rotation axis, the detector's tilt and the direction of rotation, whatever the config says."""
    if key := source.config.geometry.orbit_key:
        raise InputError(
            f"geometry.{key} gives the axis, the tilt and the direction. `characterize scan` checks for "
            "shifts."
        )
    asked = source.config.updated("geometry", **dict.fromkeys(ALIGNMENT_KEYS, "auto"))
    scan, evidence = calibrate_scan(source.raw, asked, needs_gain=False)
    found = evidence.alignment
    assert found
    geometry: dict[str, Any] = scan.config.geometry.model_dump(include=set(ALIGNMENT_KEYS))
    summary = {**geometry, "direction_is_certain": evidence.tells_direction}
    if not evidence.tells_direction:
        del geometry["direction"]
    columns = _stored_columns(source, found)
    return Report(
        summary=summary,
        curves={"axis_column": columns, "mismatch": found.mismatch},
        config={"geometry": geometry},
        draw=lambda path: plot_alignment(path, found, columns, summary["axis_column"], source.title),
        inputs=source.files,
        used=scan.config,
    )


def _findings(scan: Scan, evidence: Evidence, *, has_flats: bool) -> dict[str, dict[str, Any]]:
    """The settings that are given or found. What the scan cannot tell is left out, to override nothing."""
    config = scan.config.model_dump(mode="json", exclude_none=True)
    untold = set()
    if not evidence.alignment:
        untold |= {"axis_column", "tilt_deg"}
    if evidence.sharpness and not evidence.tells_direction:
        untold.add("direction")
    if not evidence.noise and not scan.blur.has_detector:
        untold.add("detector_blur_fwhm_mm")
    if scan.config.geometry.orbit_key:
        untold.add("direction")
    if has_flats:  # each scan brings its own
        untold.add("air_level")
    if not scan.config.scan.suppress_rings:  # a later scan may have them
        untold.add("suppress_rings")
    if not scan.blur.has_source:
        untold.update(SPOT_WIDTH_KEYS)
    return {
        section: {key: config[section][key] for key in keys if key in config[section] and key not in untold}
        for section, keys in SCAN_FINDINGS.items()
    }


def characterize_scan(source: ScanInput) -> Report:
    """All that a scan shows of its scanner, as `reconstruct --auto` finds it: whatever is not given."""
    if source.config.scan.deblurred:
        raise InputError(f"{source.raw.name} is already deblurred. Characterize the original scan.")
    scan, evidence = calibrate_scan(source.raw, source.config, auto=True)
    found, edges = _findings(scan, evidence, has_flats=source.raw.flat is not None), evidence.source_blur
    summary = {
        **{key: found[section].get(key) for section, keys in SCAN_FINDINGS.items() for key in keys},
        **scan.blur.widths_mm(),
        "air_level": scan.config.scan.air_level,
        "direction": scan.config.geometry.direction,
        "direction_is_certain": evidence.tells_direction,
        "edge_fwhm_mm": edges and edges.edge_mm,
        "focal_spot_doubt": edges.doubt or None if edges else None,
        "shading_doubt": evidence.shading.doubt or None if evidence.shading else None,
        "gain_error": scan.report["gain_error"],
    }
    shifts = np.array(summary.pop("shifts_px") or [], float)
    summary["shifts_rms_px"] = float(np.sqrt(2 * np.mean(shifts**2))) if shifts.size else None
    pitch, columns = source.config.geometry.pitch_mm(), np.zeros(0)
    curves: dict[str, Array] = {}
    if evidence.alignment:
        columns = _stored_columns(source, evidence.alignment)
        curves |= {"axis_column": columns, "mismatch": evidence.alignment.mismatch}
    if evidence.noise:
        curves |= _noise_curves(evidence.noise, pitch)
    if edges:
        curves["edge_fwhm_mm"] = np.array([stretch.width * edges.voxel_mm for stretch in edges.stretches])
    if shifts.size:
        curves["shifts_px"] = shifts
    if evidence.gains is not None:
        curves["pixel_gains"] = evidence.gains
    frame = scan.transmission(slice(0, 1))[0]
    return Report(
        summary=summary,
        curves=curves,
        config={section: values for section, values in found.items() if values},
        draw=lambda path: plot_evidence(path, evidence, summary, frame, columns, shifts, pitch, source.title),
        inputs=source.files,
        used=scan.config,
    )
