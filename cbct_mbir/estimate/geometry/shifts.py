"""Matches each view's shift, or finds the signs of the shifts that the scanner recorded."""

import logging
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings
from cbct_mbir.estimate.geometry.proposals import match_opposite_rays
from cbct_mbir.estimate.geometry.shift_matching import best_signs, matched_shifts
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.recon.analytic.redundancy import missing_arc_deg
from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)

FEWEST_ANGLES, FEWEST_COLUMNS, MOST_MISSING_ARC_DEG = 16, 16, 30.0
NEGLIGIBLE_PIXELS = 0.1  # recorded shifts that vary by less are ignored


def doubt_of_views(scan: Scan) -> str:
    """The reason that this scan cannot tell where each view lies, or an empty string if it can."""
    if len(set(scan.scanner.angles_deg)) < FEWEST_ANGLES or scan.scanner.shape[1] < FEWEST_COLUMNS:
        return f"it has fewer than {FEWEST_ANGLES} angles or {FEWEST_COLUMNS} columns"
    return "too much of the arc is missing" if missing_arc_deg(scan.scanner) > MOST_MISSING_ARC_DEG else ""


def _stored(shifts: Doubles, sample: Sample, config: Config) -> Doubles:
    """The shifts of every stored view, in stored pixels."""
    frames = sample.frames.within(config.scan)
    kept = frames.upright(config).stored_shifts(shifts) * frames.selection.binning
    views = np.arange(frames.raw.shape[0])
    return np.column_stack([np.interp(views, frames.correction.views, part) for part in kept.T])


def _table(shifts: Doubles) -> tuple[tuple[float, ...], ...]:
    return tuple(map(tuple, np.round(shifts, 3).tolist()))


def _roughly_aligned(request: Request, sample: Sample, known: Calibration) -> list[Scan]:
    """The sample with a rough axis, found despite the jitter, once for each direction that may be right."""
    if known.config.geometry.axis_column is None:
        rays = match_opposite_rays(sample, known.config, fits_tilt=False)
        axis = request.raw.stated_axis_column if rays.doubt else rays.axis_column
        known = known.with_findings({"axis_column": Finding(axis)})
    directions = (
        ("as-given", "reversed") if request.seeks("direction") else (known.config.geometry.direction,)
    )
    return [sample.scan(known.with_findings({"direction": Finding(each)})) for each in directions]


def find_recorded_shifts(request: Request, sample: Sample, known: Calibration) -> Findings:
    """The shifts in the scan's file, with the signs that fit the data. Empty if no sign does."""
    recorded, is_open = request.raw.recorded_shifts, known.findings["shifts_px"].source == "default"
    if (
        recorded is None
        or not is_open
        or "shifts_px" in request.insisted
        or known.config.geometry.orbit_key
        or np.ptp(recorded, axis=0).max() < NEGLIGIBLE_PIXELS
    ):
        return {}
    scans = _roughly_aligned(request, sample, known)
    if doubt := doubt_of_views(scans[0]):
        warn(
            "The recorded shifts are not applied, since this scan cannot tell their sign: %s. Give them as "
            "geometry.shifts_px.",
            doubt,
        )
        return {}
    kept = recorded[sample.frames.correction.views] / sample.frames.selection.binning
    signs = min((best_signs(scan, kept) for scan in scans), key=lambda found: found[1])[0]
    if not signs.any():
        log.info(
            "The recorded shifts are not applied: the frames fit better without them, as if steadied already."
        )
        return {}
    log.info(
        "geometry.shifts_px are the recorded shifts, with the signs that fit the data: %+d for rows and "
        "%+d for columns.",
        *signs,
    )
    return {"shifts_px": Finding(_table(recorded * signs), "file")}


def with_shifts(request: Request, sample: Sample, known: Calibration) -> Calibration:
    """The calibration with each view's shift matched afresh. What all share goes to a sought axis."""
    steady = known.with_findings({"shifts_px": request.known.findings["shifts_px"]})
    shifts, axis = (
        _stored(matched_shifts(sample.scan(steady)), sample, steady.config),
        steady.config.geometry.axis_column,
    )
    if request.seeks("axis_column") and isinstance(axis, float):
        shared = round(float(shifts[:, 1].mean()), 3)
        # The error of the match of opposite rays was mostly the jitter's, and says nothing of this value.
        moved = replace(known.findings["axis_column"], value=round(axis + shared, 3), uncertainty=None)
        known, shifts = known.with_findings({"axis_column": moved}), shifts - [0, shared]
    return known.with_findings({"shifts_px": Finding(_table(shifts))})
