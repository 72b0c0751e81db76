"""Finds whether the views jitter or the object moves, and keeps whichever explains the frames better."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import ORBIT_FINDINGS, Calibration, Finding, rms_length
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.geometry.alignment import UNTOLD_DIRECTION, Direction, find_alignment
from cbct_mbir.estimate.geometry.joint_fit import CoarseScan
from cbct_mbir.estimate.geometry.motion_fit import fit_motion
from cbct_mbir.estimate.geometry.proposals import OPPOSITE
from cbct_mbir.estimate.geometry.shift_matching import COARSEST_HINT, shows_jitter
from cbct_mbir.estimate.geometry.shifts import doubt_of_views, with_shifts
from cbct_mbir.estimate.geometry.unsteady import hints, unsteady_lead
from cbct_mbir.estimate.measure.verdict import DOUBTFUL, SEEMS_NEEDED, credence
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample

log = logging.getLogger(__name__)

MOTION_VIEW_RATIO = 3  # times the usual number of coarse views, so that a jerk falls between near ones
UNFEIGNED_LEAD = 40.0  # errors; motion alone cannot favour the wrong direction this much
FEIGNED_KEYS = ("turn_deg", "slant_deg", "central_row", "shifts_px")  # a motion passes in part for these


def _differ(one: Calibration, other: Calibration, keys: Iterable[str]) -> bool:
    values = [(one.findings[key].value, other.findings[key].value) for key in keys if key in one.findings]
    return any((first or 0) != (second or 0) for first, second in values)


def _with_jitter(request: Request, scan: CoarseScan, known: Calibration, hint: float) -> Calibration:
    """The calibration with each view's shift, if that helps, and with the alignment found again."""
    sample, least = scan.sample, 0.0 if "shifts_px" in request.insisted else DOUBTFUL
    is_hidden = scan.coarsening.factors[1] * sample.pixel_ratio > 2 * COARSEST_HINT
    if hint < least and is_hidden and shows_jitter(sample.scan(known)):
        least = 0.0  # the coarse frames need only not object
    if hint < least:
        return known
    shifted = with_shifts(request, sample, known)
    if unsteady_lead(scan, shifted.config, known.config) <= least:
        return known
    aligned = shifted.with_findings(find_alignment(request, sample, shifted))
    return with_shifts(request, sample, aligned) if _differ(aligned, shifted, ORBIT_FINDINGS[1:]) else shifted


def _moved(request: Request, sample: Sample, known: Calibration) -> Calibration:
    """The calibration with the motion fitted from rest, and with the axis and the tilt that go with it."""
    config = known.config.updated("geometry", motion=None)
    values = fit_motion(CoarseScan(sample, config, MOTION_VIEW_RATIO), config, request.sought)
    return known.with_findings(
        {key: Finding(value, evidence=known.findings[key].evidence) for key, value in values.items()}
    )


def _is_beyond_doubt(direction: Finding) -> bool:
    return bool(direction.evidence and direction.evidence.lead > UNFEIGNED_LEAD)


def _in_the_better_direction(request: Request, scan: CoarseScan, moved: Calibration) -> Calibration:
    """The calibration with the direction whose own motion explains the frames better."""
    turned = moved.with_findings({"direction": Finding(OPPOSITE[moved.config.geometry.direction])})
    both: dict[str, Calibration] = {
        each.config.geometry.direction: each for each in (moved, _moved(request, scan.sample, turned))
    }
    lead = scan.lead(both["reversed"].config, both["as-given"].config)
    direction = "reversed" if credence(lead) >= 1 / 2 else "as-given"
    is_told = credence(abs(lead)) >= 1 / 2
    return both[direction].with_findings(
        {"direction": Finding(direction, evidence=Direction(abs(lead))) if is_told else UNTOLD_DIRECTION}
    )


def _with_motion(request: Request, scan: CoarseScan, known: Calibration) -> Calibration:
    """The calibration with the object's motion, if that explains the frames better than `known` does."""
    feigned = [
        key for key in FEIGNED_KEYS if request.seeks(key) and known.findings[key].source == "estimated"
    ]
    plain = {key: replace(request.known.findings[key], source="estimated") for key in feigned}
    moved = _moved(request, scan.sample, known.with_findings(plain))
    if request.seeks("direction") and not _is_beyond_doubt(known.findings["direction"]):
        moved = _in_the_better_direction(request, scan, moved)
    if hidden := request.sought & {"slant_deg", "central_row"}:
        again = replace(request, sought=hidden | request.sought & {"axis_column"})
        if _differ(aligned := moved.with_findings(find_alignment(again, scan.sample, moved)), moved, hidden):
            moved = _moved(request, scan.sample, aligned)
    # Shifts that were found have beaten the plain scan already, and with more numbers than a motion has.
    is_proven = "motion" in request.insisted or (
        request.seeks("shifts_px") and known.findings["shifts_px"].value
    )
    lead = unsteady_lead(scan, moved.config, known.config)
    return moved if (lead > 0 if is_proven else credence(lead) >= 1 / 2) else known


def _is_smooth(shifts: Any) -> bool:
    """Whether shifts change less between views than they stray in all, as those of a motion do."""
    return bool(shifts) and rms_length(np.diff(shifts, axis=0)) < rms_length(shifts) / 2


def _log_steadiness(found: Calibration, keys: list[str]) -> None:
    shifts, motion = (found.findings[key].value if key in keys else None for key in ("shifts_px", "motion"))
    if shifts:
        log.info(
            "geometry.shifts_px is estimated, since the frames agree better so: %.2f pixels RMS, and up to "
            "%.2f rows and %.2f columns.",
            *(rms_length(shifts), *np.abs(shifts).max(axis=0)),
        )
    if motion:
        ranges = np.ptp(motion, axis=0)
        log.info(
            "geometry.motion is estimated, since the frames agree better so: the object moved by up to %.3g "
            "mm, and turned by up to %.3g degrees.",
            *(ranges[:3].max(), ranges[3:].max()),
        )
    if not (shifts or motion):
        log.info(
            "The views show no %s.",
            " or ".join({"shifts_px": "jitter", "motion": "motion"}[key] for key in keys),
        )


def with_steadiness(request: Request, sample: Sample, known: Calibration) -> Calibration:
    """Add each view's shift or the object's motion, if they are sought and the file has not given them.

    Either misleads the estimates of the alignment, so those that are sought are revised.
    """
    keys = [key for key in ("shifts_px", "motion") if request.seeks(key) and not known.findings[key].value]
    if not keys:
        return known
    if doubt := doubt_of_views(sample.scan(known)):
        if insisted := [key for key in keys if key in request.insisted]:
            raise InputError(f"geometry.{insisted[0]} cannot be found from this scan: {doubt}.")
        return known.with_findings({key: known.findings[key].untold(doubt) for key in keys})
    found = steady = known.with_findings({key: Finding(None) for key in keys})
    axis = known.findings.get("axis_column")
    if axis and axis.doubt and len(axis.evidence.columns):  # the unsteadiness may be why it was not told
        found = found.with_findings(
            {"axis_column": Finding(round(axis.evidence.axis_column, 3), evidence=axis.evidence)}
        )
    hint = hints(scan := CoarseScan(sample, found.config), found.config)
    if "shifts_px" in keys and (jittered := _with_jitter(request, scan, found, hint.shifts)) is not found:
        found = jittered
        hint = hints(scan := CoarseScan(sample, found.config), found.config)
    is_hinted = (
        hint.motion > SEEMS_NEEDED
        or "motion" in request.insisted
        or ("shifts_px" in keys and _is_smooth(found.findings["shifts_px"].value))
    )
    if "motion" in keys and is_hinted:
        found = _with_motion(request, scan, found)
    _log_steadiness(found, keys)
    return found if any(found.findings[key].value for key in keys) else steady
