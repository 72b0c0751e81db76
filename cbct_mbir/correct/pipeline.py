"""Applies the corrections in order: flat field and repairs, air level, flips and roll, rings, scatter.

Last, a second material is made to harden the beam as the first does. That hardening is left to `recon`, since
the blur acts on the hardened beam and must be undone first.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import Calibration
from cbct_mbir.correct.materials import with_material_map
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.correct.scatter import with_noise_of_scatter, without_scatter
from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.correct.upright import Upright
from cbct_mbir.errors import InputError
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import RawScan, Scan
from cbct_mbir.selection import Selection


def _upright_transmission(frames: NormalizedFrames, upright: Upright) -> ByRows:
    views, height, width = upright.scanner.frames_shape

    def read(part: slice, rows: slice) -> Floats:
        indices = range(views)[part]
        stack = np.empty((len(indices), rows.stop - rows.start, width), np.float32)

        def read_views(places: slice) -> None:
            for frame, index in zip(stack[places], indices[places], strict=True):
                if upright.moves_rows:
                    frame[...] = upright.frame(frames.view(index))[rows]
                else:
                    frame[...] = upright.frame(frames.view(index, rows))

        map_blocks(read_views, (len(stack), height, width) if upright.moves_rows else stack.shape)
        return stack

    return ByRows(read, range(height))


def without_rings(scan: Scan, gains: Floats) -> Scan:
    """The scan with each pixel divided by its gain as it is read."""

    def read(views: slice, rows: slice) -> Floats:
        return as_floats(only_rows(scan.transmission, rows)(views) / gains[rows])

    return replace(scan, transmission=ByRows(read, range(len(gains))))


def _report(frames: NormalizedFrames, calibration: Calibration, upright: Upright) -> dict[str, Any]:
    """The summary's fields on what was corrected."""
    config, gain, selection = calibration.config, calibration.findings["photons_per_count"], frames.selection
    return {
        "views": upright.scanner.views,
        "blank_frames": len(Selection.of(frames.raw.shape, config.scan).views) - upright.scanner.views,
        "bad_pixels": dict(frames.correction.fault_counts),
        "air_level": config.scan.air_level,
        "air_drift": float(frames.correction.drift.std()),
        "axis_column": selection.stored_column(frames.scanner(config).axis_column),
        "tilt_deg": config.geometry.tilt_deg,
        "orbit": upright.scanner.orbit_name,
        "gain_error": calibration.gain_error,
        "photons_per_count": gain.value,
        "gain_estimated": gain.source == "estimated",
        **config.scan.model_dump(mode="json", include={"beam_hardening", "scatter"}),
    }


def _from_normalized(frames: NormalizedFrames, calibration: Calibration) -> Scan:
    config, findings = calibration.config, calibration.findings
    frames = frames.within(config.scan)
    upright = frames.upright(config)
    gain, pooled = findings["photons_per_count"].value or 1.0, frames.selection.pixels_binned
    # A binned pixel is the mean of several: as many times the photons, and their readout noise in quadrature.
    binned = {
        "photons_per_count": gain * pooled,
        "readout_noise_photons": config.system.readout_noise_photons * math.sqrt(pooled),
    }
    scan = Scan(
        scanner=upright.scanner,
        system=config.system.model_copy(update=binned),
        air_photons=findings["air_level"].value * gain * pooled,
        transmission=_upright_transmission(frames, upright),
        gain_is_assumed=not config.system.photons_per_count,
        checksum=frames.correction.checksum,
        beam=frames.beam.with_maps(upright.map),
        config=config,
        sought=frozenset(
            key for key, each in findings.items() if each.was_sought or each.source == "calibration"
        ),
        report=_report(frames, calibration, upright),
    ).select_rows(frames.asked_rows)
    if calibration.ring_gains is not None:
        scan = without_rings(scan, calibration.ring_gains)
    if calibration.scatter_scale:
        scan = without_scatter(scan, calibration.scatter_scale)
    return with_material_map(scan, calibration.material_map) if calibration.material_map else scan


def _from_deblurred(raw: RawScan, calibration: Calibration) -> Scan:
    config = calibration.config
    hardening = Hardening.of(config.scan)

    def transmission(views: slice, rows: slice) -> Floats:
        frames = np.exp(-hardening.measured(as_floats(only_rows(raw.read, rows)(views))))
        if not np.isfinite(frames).all():
            raise InputError(f"{raw.name} holds NaN or infinite values. Deblur the original scan again.")
        return frames

    scan = Scan(
        scanner=stored_scanner(raw, config),
        system=config.system,
        air_photons=(config.scan.air_level or 1.0) * (config.system.photons_per_count or 1.0),
        transmission=ByRows(transmission, range(raw.shape[1])),
        gain_is_assumed=not config.system.photons_per_count,
        deblurred=True,
        config=config,
    )
    return with_noise_of_scatter(scan, calibration.scatter_scale) if calibration.scatter_scale else scan


def corrected(frames: RawScan | NormalizedFrames, calibration: Calibration) -> Scan:
    """Apply a calibration to a scan's frames. The corrections run as the frames are read.

    Pass `NormalizedFrames` to reuse the frames that are already in memory.
    """
    if isinstance(frames, NormalizedFrames):
        return _from_normalized(frames, calibration)
    if calibration.frames is None:
        return _from_deblurred(frames, calibration)
    normalized = NormalizedFrames(
        raw=frames, settings=calibration.stated.scan, correction=calibration.frames, checks_rows=True
    )
    return _from_normalized(normalized, calibration)
