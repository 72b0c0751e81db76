"""Each view's shift: as the scanner recorded it, or found where `geometry.shifts_px` is `auto`."""

import logging
from collections.abc import Callable

import numpy as np

from cbct_mbir.calibration.shifts import ShiftEstimate, best_signs
from cbct_mbir.errors import InputError
from cbct_mbir.prepare.alignment import rough_alignments, tilt_once_steady
from cbct_mbir.prepare.normalized import NormalizedFrames
from cbct_mbir.prepare.upright import Upright
from cbct_mbir.recon.analytic.redundancy import missing_arc_deg
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import GeometrySettings

log = logging.getLogger(__name__)

FEWEST_ANGLES, FEWEST_COLUMNS, MOST_MISSING_ARC_DEG = 16, 16, 30.0
NEGLIGIBLE_PIXELS = 0.1  # RMS; unasked, less than this is not worth leaving the circle for


def _doubt(scan: Scan) -> str:
    if len(set(scan.scanner.angles_deg)) < FEWEST_ANGLES or scan.scanner.shape[1] < FEWEST_COLUMNS:
        return f"it has fewer than {FEWEST_ANGLES} angles or {FEWEST_COLUMNS} columns"
    return "too much of the arc is missing" if missing_arc_deg(scan.scanner) > MOST_MISSING_ARC_DEG else ""


def _stored(found: ShiftEstimate, geometry: GeometrySettings, normalized: NormalizedFrames) -> Doubles:
    """For every stored view, in stored pixels."""
    upright, frames = Upright.of(normalized.scanner(geometry), geometry), normalized.frames
    kept = upright.stored_shifts(found.shifts) * frames.selection.binning
    return np.column_stack(
        [np.interp(np.arange(frames.raw.shape[0]), normalized.survey.views, part) for part in kept.T]
    )


def _with_shifts(geometry: GeometrySettings, shifts: Doubles) -> GeometrySettings:
    return geometry.model_copy(update={"shifts_px": tuple(map(tuple, np.round(shifts, 3).tolist()))})


def with_recorded_shifts(
    geometry: GeometrySettings,
    corrected: Callable[[GeometrySettings], Scan],
    normalized: NormalizedFrames,
    ranks: Communicator,
) -> GeometrySettings:
    """With the signs that fit the data. Where the scanner has applied them already, neither sign does."""
    recorded = normalized.frames.raw.recorded_shifts
    if recorded is None or geometry.orbit_key or np.ptp(recorded, axis=0).max() < NEGLIGIBLE_PIXELS:
        return geometry
    scans = list(map(corrected, ranks.from_root(lambda: rough_alignments(geometry, normalized))))
    if doubt := _doubt(scans[0]):
        log.warning(
            "The recorded shifts are not applied, since this scan cannot tell their sign: %s. Give them as "
            "geometry.shifts_px.",
            doubt,
        )
        return geometry
    kept = recorded[normalized.survey.views] / normalized.frames.selection.binning
    signs = min((best_signs(scan, kept, ranks) for scan in scans), key=lambda found: found[1])[0]
    if not signs.any():
        log.info(
            "The recorded shifts are not applied: the frames fit better without them, as if steadied already."
        )
        return geometry
    log.info(
        "geometry.shifts_px are the recorded shifts, with the signs that fit the data: %+d for rows and "
        "%+d for columns.",
        *signs,
    )
    return _with_shifts(geometry, recorded * signs)


def resolve_shifts(
    geometry: GeometrySettings,
    sought: GeometrySettings,
    corrected: Callable[[GeometrySettings], Scan],
    normalized: NormalizedFrames,
    ranks: Communicator,
    *,
    was_asked: bool,
) -> tuple[GeometrySettings, ShiftEstimate | None]:
    """Jitter misleads the estimates of the axis and the tilt, so any that `sought` left `auto` are mended."""
    geometry = geometry.model_copy(update={"shifts_px": None})
    if doubt := _doubt(scan := corrected(geometry)):
        if was_asked:
            raise InputError(f"geometry.shifts_px cannot be found from this scan: {doubt}.")
        return geometry, None
    found = ShiftEstimate.of(scan, ranks, was_asked=was_asked)
    if found.rms_pixels <= (0 if was_asked else NEGLIGIBLE_PIXELS):
        log.info("The views show no jitter or drift.")
        return geometry, found
    if sought.tilt_deg == "auto" and not geometry.feed_mm_per_turn:
        steadied = _with_shifts(geometry, _stored(found, geometry, normalized)).model_copy(
            update={"tilt_deg": "auto"}
        )
        if (tilt := ranks.from_root(lambda: tilt_once_steady(steadied, normalized))) not in (
            None,
            geometry.tilt_deg,
        ):
            geometry = geometry.model_copy(update={"tilt_deg": tilt})
            log.info("With the views steadied, geometry.tilt_deg is estimated as %g.", tilt)
            found = ShiftEstimate.of(corrected(geometry), ranks, was_asked=True)
    shifts = _stored(found, geometry, normalized)
    if sought.axis_column == "auto" and isinstance(geometry.axis_column, float):
        shared = round(float(shifts[:, 1].mean()), 3)
        geometry, shifts = (
            geometry.model_copy(update={"axis_column": round(geometry.axis_column + shared, 3)}),
            shifts - [0, shared],
        )
    log.info(
        "geometry.shifts_px is estimated, since shifts explain %.0f%% of the misfit at edges: up to %.2f "
        "rows and %.2f columns.",
        *(100 * found.explained, *np.abs(shifts).max(axis=0)),
    )
    return _with_shifts(geometry, shifts), found
