"""Noise and alignment, from air frames or from a scan itself."""

from typing import Any

import numpy as np

from cbct_mbir.calibration.noise import NoiseEstimate, noise_from_scan, readout_noise_counts
from cbct_mbir.calibration.settings import rounded
from cbct_mbir.errors import InputError
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.jobs.report import Report
from cbct_mbir.plots.calibration import plot_air_noise, plot_alignment
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.prepare.air import Air
from cbct_mbir.prepare.estimates import noise_sample
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Array, Floats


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
        summary={**system, "air_level": found.mean * unit, "samples": found.samples},
        curves=_noise_curves(found, pitch),
        config={"system": system},
        draw=lambda path: plot_air_noise(path, found, pitch, source.title),
        inputs=source.files + (dark.files if dark else ()),
        used=config,
    )


def characterize_geometry(source: ScanInput) -> Report:
    """The rotation axis, the detector's tilt and the direction of rotation, whatever the config says of
    them.
    """
    keys = ("axis_column", "tilt_deg", "direction")
    asked = source.config.geometry.model_copy(update=dict.fromkeys(keys, "auto"))
    scan = prepare_scan(source.raw, source.config.model_copy(update={"geometry": asked}), needs_gain=False)
    found = scan.alignment
    assert found
    geometry: dict[str, Any] = scan.config.geometry.model_dump(include=set(keys))
    summary = {**geometry, "direction_is_certain": bool(found.direction)}
    if not found.direction:
        del geometry["direction"]
    columns = np.array(
        list(map(Selection.of(source.raw.shape, scan.config.scan).stored_column, found.columns))
    )
    return Report(
        summary=summary,
        curves={"axis_column": columns, "mismatch": found.mismatch},
        config={"geometry": geometry},
        draw=lambda path: plot_alignment(path, found, columns, summary["axis_column"], source.title),
        inputs=source.files,
        used=scan.config,
    )
