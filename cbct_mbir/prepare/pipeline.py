"""The order of the corrections."""

import math
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration.alignment import MOST_TILT_DEG
from cbct_mbir.calibration.evidence import Evidence
from cbct_mbir.calibration.noise import NoiseEstimate
from cbct_mbir.errors import InputError
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.prepare.alignment import (
    resolve_alignment,
    resolve_direction,
    warn_if_mirrored,
    without_unused_keys,
)
from cbct_mbir.prepare.estimates import (
    left_to_the_data,
    resolve_detector_blur,
    resolve_gain,
    resolve_source_blur,
)
from cbct_mbir.prepare.normalized import NormalizedFrames
from cbct_mbir.prepare.rings import without_rings
from cbct_mbir.prepare.selection import Selection, stored_scanner
from cbct_mbir.prepare.shading import resolve_shading, with_noise_of_scatter, without_scatter
from cbct_mbir.prepare.shifts import resolve_shifts, with_recorded_shifts
from cbct_mbir.prepare.upright import Upright
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.scan import RawScan, Scan
from cbct_mbir.settings import Config, GeometrySettings, ScanSettings, SystemSettings
from cbct_mbir.settings.acquisition import SHADING_KEYS

TILT_CONTEXT_ROWS = 8  # over which the ripples of a Fourier shift at a border die away


def _upright_transmission(normalized: NormalizedFrames, upright: Upright) -> ByRows:
    views, height, width = upright.scanner.frames_shape

    def read(part: slice, rows: slice) -> Floats:
        indices = range(views)[part]
        frames = np.empty((len(indices), rows.stop - rows.start, width), np.float32)
        for place, index in enumerate(indices):
            if upright.moves_rows:
                frames[place] = upright.frame(normalized.view(index))[rows]
            else:
                frames[place] = upright.frame(normalized.view(index, rows))
        return frames

    return ByRows(read, range(height))


def _already_deblurred(raw: RawScan, config: Config, ranks: Communicator) -> Scan:
    """`deblur` has made every correction. Its checksum vouches for the hardening and scatter named."""
    plain = ScanSettings(values="line_integrals", air_level=config.scan.air_level, deblurred=True)
    vouched = dict.fromkeys(("blur_checksum", *SHADING_KEYS)) if config.scan.blur_checksum else {}
    if (
        config.scan.model_copy(update={**vouched, "suppress_rings": None}).model_dump() != plain.model_dump()
        or config.scan.suppress_rings
        or config.geometry.tilt_deg
        or "auto" in (config.geometry.axis_column, config.geometry.direction, config.geometry.shifts_px)
    ):
        raise InputError(
            f"{raw.name} is already corrected and deblurred. Give scan settings, tilt and `auto` to `deblur`."
        )

    hardening = Hardening.of(config.scan)

    def transmission(views: slice, rows: slice) -> Floats:
        frames = np.exp(-hardening.measured(as_floats(only_rows(raw.read, rows)(views))))
        if not np.isfinite(frames).all():
            raise InputError(f"{raw.name} holds NaN or infinite values. Deblur the original scan again.")
        return frames

    scan = Scan(
        scanner=stored_scanner(raw, config.geometry),
        system=config.system,
        air_photons=(config.scan.air_level or 1.0) * (config.system.photons_per_count or 1.0),
        transmission=ByRows(transmission, range(raw.shape[1])),
        gain_is_assumed=not config.system.photons_per_count,
        deblurred=True,
        config=config,
    )
    return with_noise_of_scatter(scan, ranks)


def _corrected(normalized: NormalizedFrames, config: Config, gain: float) -> Scan:
    """The scan, once its config has numbers for the axis, the tilt and the detector's blur."""
    geometry, settings, survey = config.geometry, config.scan, normalized.survey
    upright, selection = Upright.of(normalized.scanner(geometry), geometry), normalized.frames.selection
    scanner = upright.scanner

    # A binned pixel is the mean of several: as many times the photons, and their readout noise in quadrature.
    pooled = selection.pixels_binned
    binned = {
        "photons_per_count": gain * pooled,
        "readout_noise_photons": config.system.readout_noise_photons * math.sqrt(pooled),
    }
    return Scan(
        scanner=scanner,
        system=config.system.model_copy(update=binned),
        air_photons=normalized.air_counts * gain * pooled,
        transmission=_upright_transmission(normalized, upright),
        checksum=survey.checksum,
        beam=normalized.beam().with_maps(upright.map),
        config=config.updated("scan", air_level=normalized.air_counts),
        report={
            "views": scanner.views,
            "blank_frames": len(range(0, normalized.frames.raw.shape[0], settings.view_step)) - scanner.views,
            "bad_pixels": survey.pixels,
            "air_level": normalized.air_counts,
            "air_drift": float(normalized.exposure.drift.std()),
            "axis_column": selection.stored_column(normalized.scanner(geometry).axis_column),
            "tilt_deg": geometry.tilt_deg,
            "orbit": scanner.orbit_name,
            "gain_error": None,
        },
    )


def _steadied(normalized: NormalizedFrames, config: Config, ranks: Communicator) -> Config:
    """With the shifts that the scanner recorded. They come first, since the axis is hard to find without."""

    def unblurred(geometry: GeometrySettings) -> Scan:
        plain = config.model_copy(update={"geometry": geometry, "system": SystemSettings()})
        return replace(_corrected(normalized, plain, 1.0), gain_is_assumed=True)

    return config.model_copy(
        update={"geometry": with_recorded_shifts(config.geometry, unblurred, normalized, ranks)}
    )


def with_shifts_settled(raw: RawScan, config: Config) -> Config:
    """For frames that leave their file: what it recorded of their shifts goes into the config."""
    lacks_geometry = config.geometry.missing_keys(has_angles=raw.angles_deg is not None)
    if raw.recorded_shifts is None or config.geometry.shifts_px is not None or lacks_geometry:
        return config
    return _steadied(NormalizedFrames.of(raw, config.scan, SINGLE_PROCESS), config, SINGLE_PROCESS)


def _with_rows_for_tilt(raw: RawScan, config: Config) -> tuple[ScanSettings, slice]:
    """Untilted rows come from rows above and below. So these are read too, and the slice drops them after."""
    settings, tilt = config.scan, config.geometry.tilt_deg
    if not (settings.rows and tilt):
        return settings, slice(None)
    asked, (down, across) = Selection.of(raw.shape, settings), config.geometry.pitch_mm()
    slope, binning = np.tan(np.radians(MOST_TILT_DEG if tilt == "auto" else abs(tilt))), asked.binning[0]
    margin = math.ceil(slope * raw.shape[2] * across / down / binning) + TILT_CONTEXT_ROWS
    above, below = (
        min(margin, room // binning) for room in (asked.rows.start, raw.shape[1] - asked.rows.stop)
    )
    rows = (asked.rows.start - above * binning, asked.rows.stop + below * binning)
    kept = (asked.rows.stop - asked.rows.start) // binning
    return settings.model_copy(update={"rows": rows, "binning": asked.binning}), slice(above, above + kept)


def _with_noise(
    normalized: NormalizedFrames,
    system: SystemSettings,
    pitch_mm: tuple[float, float],
    ranks: Communicator,
    *,
    needs_gain: bool,
) -> tuple[SystemSettings, float | None, NoiseEstimate | None]:
    """The settings with what the noise shows; the gain, even if it is only assumed; and that noise."""
    seeks_gain = needs_gain and not system.photons_per_count
    seeks_noise = seeks_gain or system.detector_blur_fwhm_mm == "auto"
    noise = ranks.from_root(lambda: normalized.noise(pitch_mm)) if seeks_noise else None
    system = resolve_detector_blur(system, noise, pitch_mm[1])
    gain = resolve_gain(noise, normalized.exposure.level, normalized.air_counts) if seeks_gain else None
    if gain and noise:  # an assumed gain is not stored, since it would then pass for a known one
        system = system.model_copy(update={"photons_per_count": gain})
    return system, gain or system.photons_per_count, noise


def calibrate_scan(
    raw: RawScan,
    asked: Config,
    ranks: Communicator = SINGLE_PROCESS,
    *,
    needs_gain: bool = True,
    auto: bool = False,
    for_volume: bool = False,
) -> tuple[Scan, Evidence]:
    """The corrected scan, with every `auto` of its frames settled. `auto` estimates what is not given, too.

    With `for_volume`, the frames need be right only in the rows that the config's volume depends on.
    Rank 0 makes the estimates, so they do not depend on the number of ranks.
    """
    if asked.scan.deblurred:
        return _already_deblurred(raw, asked, ranks), Evidence()
    config = without_unused_keys(left_to_the_data(asked) if auto else asked, asked.geometry)
    stored = stored_scanner(raw, config.geometry)  # refuses a wrong geometry before any reading
    warn_if_mirrored(stored, config.geometry)
    read, wanted_rows = _with_rows_for_tilt(raw, config)
    normalized = NormalizedFrames.of(raw, read, ranks)
    if asked.geometry.shifts_px is None:
        config = _steadied(normalized, config, ranks)
    geometry, alignment = ranks.from_root(
        lambda: resolve_alignment(config.geometry, asked.geometry, normalized)
    )
    system, gain, noise = _with_noise(
        normalized, config.system, stored.pixel_mm, ranks, needs_gain=needs_gain
    )

    def corrected(geometry: GeometrySettings) -> Scan:
        settled = config.model_copy(update={"geometry": geometry, "system": system})
        scan = _corrected(normalized, settled, gain or 1.0).select_rows(wanted_rows)
        is_estimated = bool(system.photons_per_count and not config.system.photons_per_count)
        report = {**scan.report, "photons_per_count": gain, "gain_estimated": is_estimated}
        return replace(scan, gain_is_assumed=not system.photons_per_count, report=report)

    sharpness = shifts = None
    if geometry.direction == "auto":
        was_asked = asked.geometry.direction == "auto"
        direction, sharpness = resolve_direction(corrected(geometry), ranks, was_asked=was_asked)
        geometry = geometry.model_copy(update={"direction": direction})
    if geometry.shifts_px == "auto":
        geometry, shifts = resolve_shifts(
            geometry,
            config.geometry,
            corrected,
            normalized,
            ranks,
            was_asked=asked.geometry.shifts_px == "auto",
        )

    scan, gains = without_rings(corrected(geometry), ranks, for_volume=for_volume)
    has_air = normalized.exposure.follows_air
    scan, shading = resolve_shading(scan, ranks, has_air=has_air)
    scan, source_blur = resolve_source_blur(without_scatter(scan, ranks, has_air=has_air), ranks)
    shaded = scan.config.scan.model_dump(mode="json", include={"beam_hardening", "scatter"})
    return replace(scan, report={**scan.report, **shaded}), Evidence(
        alignment=alignment,
        sharpness=sharpness,
        shifts=shifts,
        noise=noise,
        source_blur=source_blur,
        shading=shading,
        gains=gains,
    )


def prepare_scan(
    raw: RawScan,
    config: Config,
    ranks: Communicator = SINGLE_PROCESS,
    *,
    needs_gain: bool = True,
    auto: bool = False,
    for_volume: bool = False,
) -> Scan:
    """`calibrate_scan`, for a job that has no use for the evidence."""
    return calibrate_scan(raw, config, ranks, needs_gain=needs_gain, auto=auto, for_volume=for_volume)[0]
