"""The order of the corrections."""

import logging
import math
from collections.abc import Callable

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.prepare.air import Air, check_kind
from cbct_mbir.prepare.corrections import TiltCorrection, correct_hardening, ring_gains
from cbct_mbir.prepare.defects import Defects
from cbct_mbir.prepare.estimates import resolve_alignment, resolve_gain
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import stored_scanner
from cbct_mbir.prepare.survey import Survey
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.scan import RawScan, Scan
from cbct_mbir.settings import Config, GeometrySettings, ScanSettings

log = logging.getLogger(__name__)

AIR_VIEWS, AIR_PIXELS = 16, 1 << 24  # at most; the air is the same in all, so a few will do


def find_air_and_defects(frames: FrameReader, views: Array) -> tuple[Air, Defects | None]:
    """From a few views spread over the scan."""
    settings, name = frames.settings, frames.raw.name
    count = max(min(AIR_VIEWS, AIR_PIXELS // math.prod(frames.raw.shape[1:])), 4)
    stored = [
        frames.stored(view) for view in np.unique(views[np.linspace(0, len(views) - 1, count).astype(int)])
    ]
    samples = np.stack([frames.counts(frame) for frame in stored])
    as_stored = (
        samples if settings.values == "intensity" else np.nan_to_num(as_floats(stored), posinf=0, neginf=0)
    )
    check_kind(as_stored, settings.values, name)
    lit = samples.max(axis=(1, 2)) > 0.1 * np.median(samples.max(axis=(1, 2)))
    if not lit.any():
        raise InputError(
            f"{name} holds no signal: its frames are zero, invalid or no brighter than the dark."
        )
    air = Air.find(samples[lit])
    return air, Defects.find(samples[lit], air.level, air.noise) if settings.repair_pixels else None


def _air_level(frames: FrameReader, air: Air) -> float:
    settings = frames.settings
    if settings.values == "line_integrals":
        return 1.0
    level = settings.air_level or frames.flat_level
    if level is None:
        sure = "" if air.pixels is not None else " No pixel is air in every view, so check it."
        log.info(
            "No flat frames and no scan.air_level: the air level is estimated as %.6g.%s", air.level, sure
        )
        return float(f"{air.level:.7g}")
    if air.level > 1.2 * level or air.level < 1e-3 * level:
        log.warning(
            "The air level is %.6g, but the frames' bright parts are near %.6g. Check scan.air_level "
            "and scan.values.",
            level,
            air.level,
        )
    return level


def _stacked(one_view: Callable[[int], Floats], count: int) -> Callable[[slice], Floats]:
    def read(views: slice) -> Floats:
        indices = range(count)[views]
        first = one_view(indices[0])
        frames = np.empty((len(indices), *first.shape), np.float32)
        for place, index in enumerate(indices):
            frames[place] = one_view(index) if place else first
        return frames

    return read


def _already_deblurred(raw: RawScan, config: Config) -> Scan:
    """`deblur` has made every correction."""
    plain = ScanSettings(values="line_integrals", air_level=config.scan.air_level, deblurred=True)
    if (
        config.scan != plain
        or config.geometry.tilt_deg
        or "auto" in (config.geometry.axis_column, config.geometry.direction)
    ):
        raise InputError(
            f"{raw.name} is already corrected and deblurred. Give scan settings, tilt and `auto` to `deblur`."
        )

    def transmission(views: slice) -> Floats:
        frames = np.exp(-as_floats(raw.read(views)))
        if not np.isfinite(frames).all():
            raise InputError(f"{raw.name} holds NaN or infinite values. Deblur the original scan again.")
        return frames

    return Scan(
        scanner=stored_scanner(raw, config.geometry),
        system=config.system,
        air_photons=(config.scan.air_level or 1.0) * (config.system.photons_per_count or 1.0),
        transmission=transmission,
        deblurred=True,
        config=config,
    )


def prepare_scan(
    raw: RawScan, config: Config, ranks: Communicator = SINGLE_PROCESS, *, needs_gain: bool = True
) -> Scan:
    """Estimates come from a few views that rank 0 reads, so they do not depend on the number of ranks."""
    settings = config.scan
    if settings.deblurred:
        return _already_deblurred(raw, config)
    stored_scanner(raw, config.geometry)  # refuses a wrong geometry before any reading
    frames = FrameReader(raw, settings)
    selection = frames.selection
    views = np.arange(raw.shape[0])[:: settings.view_step]
    air, frames.defects = ranks.from_root(lambda: find_air_and_defects(frames, views))
    level = _air_level(frames, air)
    survey = Survey.take(frames, views, air, ranks)
    # With the air level known, a region that is far from it is not air, however steady.
    drift = (
        survey.drift
        if settings.normalize_frames and abs(air.level / level - 1) < 0.2
        else np.ones(len(survey.views))
    )
    rings = None if survey.mean is None else ring_gains(survey.mean)

    def corrected(index: int) -> Floats:
        view = int(survey.views[index])
        frame = (
            survey.kept[view] if view in survey.kept else selection.bin(frames.counts(frames.stored(view)))
        )
        frame = frame / np.float32(level * drift[index])
        return frame if rings is None else frame * rings

    def in_use(geometry: GeometrySettings) -> Scanner:
        return selection.scanner(stored_scanner(raw, geometry)).select_views(
            survey.views // settings.view_step
        )

    geometry, alignment = ranks.from_root(
        lambda: resolve_alignment(config.geometry, in_use, corrected, selection)
    )
    scanner = in_use(geometry)
    air_counts = settings.air_level or 1.0 if settings.values == "line_integrals" else level
    gain, is_estimate = ranks.from_root(
        lambda: resolve_gain(config, frames, survey.views, air_counts / level, level, needs_gain)
    )
    untilt = (
        TiltCorrection(scanner, float(geometry.tilt_deg))
        if geometry.tilt_deg and not scanner.is_fan_beam
        else None
    )

    def finished(index: int) -> Floats:
        frame = untilt.apply(corrected(index)) if untilt else corrected(index)
        return correct_hardening(frame, settings.beam_hardening) if settings.beam_hardening else frame

    if survey.pixels:
        log.warning(
            "Readings amiss, of all views: %s.",
            ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in survey.pixels.items()),
        )
    system = config.system.model_copy(update={"photons_per_count": gain})
    # A binned pixel is the mean of several: as many times the photons, and their readout noise in quadrature.
    pooled = selection.pixels_binned
    binned = {
        "photons_per_count": gain * pooled,
        "readout_noise_photons": system.readout_noise_photons * math.sqrt(pooled),
    }
    resolved = {
        "geometry": geometry,
        "scan": settings.model_copy(update={"air_level": air_counts}),
        "system": system if needs_gain else config.system,
    }
    return Scan(
        scanner=scanner,
        system=system.model_copy(update=binned),
        air_photons=air_counts * gain * pooled,
        transmission=_stacked(finished, scanner.views),
        config=config.model_copy(update=resolved),
        alignment=alignment,
        report={
            "views": scanner.views,
            "blank_frames": len(views) - scanner.views,
            "bad_pixels": survey.pixels,
            "air_level": air_counts,
            "air_drift": float(drift.std()),
            "photons_per_count": gain if needs_gain else config.system.photons_per_count,
            "gain_estimated": is_estimate,
            "axis_column": selection.stored_column(scanner.axis_column),
            "tilt_deg": geometry.tilt_deg,
        },
    )
