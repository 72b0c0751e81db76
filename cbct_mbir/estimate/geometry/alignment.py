"""Finds the orbit's alignment: the axis, central row, tilt, slant, direction and the arc that was turned.

Opposite rays propose the axis, the direction and a full turn's tilt. The joint fit then keeps, refines or
refutes those, and seeks the rest from their plain values. Nothing is logged here, since a later estimate may
send the search round again. `alignment_report` says what came of it.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from cbct_mbir.calibration import ALIGNMENT_KEYS, FITTED_KEYS, Calibration, Finding, Findings
from cbct_mbir.correct.stored_geometry import stated_arc_deg
from cbct_mbir.estimate.geometry.axis_search import NO_OPPOSITES, TOO_SMALL
from cbct_mbir.estimate.geometry.joint_fit import NEGLIGIBLE_PIXELS, CoarseScan, Fitted, fit_geometry
from cbct_mbir.estimate.geometry.proposals import (
    OPPOSITE,
    VISIBLE_PIXELS,
    Proposals,
    match_either_way,
    misses_the_axis,
)
from cbct_mbir.estimate.geometry.standing import moving_views, standing_lead
from cbct_mbir.estimate.measure.verdict import DOUBTFUL, SEEMS_NEEDED, credence
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.settings import Config

UNTOLD_DIRECTION = Finding("as-given", "default", doubt="the data fit both directions alike")


@dataclass(frozen=True)
class Direction:
    """The evidence for a direction of rotation."""

    lead: float  # the errors by which it explains the frames better than the other does


def _direction(scan: CoarseScan, config: Config, proposals: Proposals) -> Finding:
    """The direction that explains the frames better. Opposite rays, which see finer detail, break a tie."""
    tried = config.geometry.direction
    lead = scan.lead(config, config.updated("geometry", direction=OPPOSITE[tried]))
    if credence(abs(lead)) >= 1 / 2 or (proposals.rays.direction and not proposals.rays.doubt):
        is_refuted = credence(-lead) >= 1 / 2
        return Finding(
            OPPOSITE[tried] if is_refuted else tried, evidence=Direction(-lead if is_refuted else lead)
        )
    return UNTOLD_DIRECTION


def _plain_values(request: Request, config: Config, keys: set[str]) -> dict[str, float]:
    """The plain value of each of these keys that the scan could tell."""
    (_, rows, columns), plain = request.raw.shape, {"slant_deg": 0.0}
    stated_axis = request.raw.stated_axis_column
    plain["axis_column"] = (columns - 1) / 2 if stated_axis is None else stated_axis
    if request.rows_to_read()[0].shape[0] > 1:
        plain |= {"tilt_deg": 0.0, "central_row": (rows - 1) / 2}
    if arc := stated_arc_deg(request.raw, config):
        plain["turn_deg"] = arc
    return {key: plain[key] for key in FITTED_KEYS if key in keys and key in plain}


def _stated_row(rows: tuple[float, ...], fitted: Fitted) -> float | None:
    """The one of a vendor's two candidates for the central row that the fit supports, if it supports one."""
    (near, row), (far, _) = sorted((abs(row - fitted.best), row) for row in rows)
    return row if far - near > DOUBTFUL * fitted.error else None


def _finding(key: str, fitted: Fitted, plain: float, rival: Finding) -> Finding:
    """The finding for one fitted key, whose rival was a proposal or its plain value."""
    if fitted.credence:
        uncertainty = math.hypot(fitted.error, fitted.best - fitted.value)
        return Finding(round(fitted.value, 3), uncertainty=uncertainty, evidence=fitted)
    if key == "tilt_deg" and rival.uncertainty is not None:
        # The proposal must beat no tilt, with the fit's help.
        weights = np.array([rival.uncertainty + 1e-9, fitted.error]) ** -2
        best, error = float(np.average([rival.value, fitted.best], weights=weights)), weights.sum() ** -0.5
        tilt = best * credence(abs(best) / math.hypot(error, NEGLIGIBLE_PIXELS[key] / fitted.pixels))
        return Finding(round(tilt, 3) + 0.0, uncertainty=math.hypot(error, best - tilt), evidence=fitted)
    if rival.source != "default" or rival.doubt:
        return replace(rival, evidence=fitted)
    value = None if key == "turn_deg" else plain
    if DOUBTFUL * fitted.error * fitted.pixels > VISIBLE_PIXELS:
        doubt = f"the frames fit any value within {DOUBTFUL * fitted.error:.2g} of {fitted.best:.4g}"
        return Finding(value, "default", doubt=doubt, evidence=fitted)
    return Finding(value, evidence=fitted)


def _fitted(
    request: Request, scan: CoarseScan, config: Config, keys: set[str], proposals: Proposals
) -> dict[str, Finding]:
    """Fit these keys, from their values in `config`. A given axis is fitted too, lest it mislead the rest."""
    plain, proposed = _plain_values(request, config, keys | {"axis_column"}), proposals.findings
    rivals = {key: proposed.get(key, Finding(value, "default")) for key, value in plain.items()}
    start = {key: value for key in plain if (value := getattr(config.geometry, key)) is not None}
    if "axis_column" not in keys:
        rivals["axis_column"] = Finding(start.get("axis_column", plain["axis_column"]))

    def fit() -> dict[str, Fitted]:
        return fit_geometry(scan, config, {key: rival.value for key, rival in rivals.items()}, start)

    values, rows = fit(), request.raw.stated_central_rows
    if rows and "central_row" in values and (row := _stated_row(rows, values["central_row"])) is not None:
        start, rivals["central_row"] = {key: each.value for key, each in values.items()}, Finding(row, "file")
        values = fit()
    axis, is_doubted = values["axis_column"], proposals.rays.doubt and "axis_column" in keys
    if proposals.rays.doubt == NO_OPPOSITES:  # the volume then takes up any error of the axis
        axis = axis._replace(error=math.inf)
    elif is_doubted:
        # It may still take up most. Only a fit that comes back from a pixel off has found the axis.
        start = {key: each.value for key, each in values.items()}
        start["axis_column"] += (
            scan.coarsening.factors[1]
            * scan.frames.selection.binning[1]
            * np.sign(plain["axis_column"] + 0.5 - axis.best)
        )
        rivals["axis_column"] = Finding(start["axis_column"], "default")
        axis = axis._replace(error=math.hypot(axis.error, fit()["axis_column"].best - axis.best))
    if DOUBTFUL * axis.error * axis.pixels > VISIBLE_PIXELS:
        values["axis_column"] = axis._replace(credence=0.0) if is_doubted else axis
    elif is_doubted or any(each.credence for each in values.values()):
        values["axis_column"] = axis._replace(value=axis.best, credence=1.0)  # the proposal knew no better
    return {key: _finding(key, values[key], plain[key], rivals[key]) for key in plain if key in keys}


def _solved(
    request: Request, scan: CoarseScan, known: Calibration, keys: set[str], proposals: Proposals
) -> dict[str, Finding]:
    """The findings for these keys. The direction comes first, and again if a large fault had hidden it."""
    if "direction" not in keys:
        return _fitted(request, scan, known.config, keys, proposals)
    findings = {"direction": _direction(scan, known.config, proposals)}
    findings |= _fitted(request, scan, known.with_findings(findings).config, keys, proposals)
    if findings["direction"].doubt and any(
        key != "direction" and findings[key].evidence.credence for key in findings
    ):
        findings["direction"] = _direction(scan, known.with_findings(findings).config, proposals)
        if findings["direction"].value == "reversed":
            findings |= _fitted(request, scan, known.with_findings(findings).config, keys, proposals)
    return findings


def _in_these_views(
    request: Request, sample: Sample, known: Calibration
) -> tuple[Findings, CoarseScan | None]:
    """The findings from the views that `known` keeps, and the coarse scan, if there was anything to fit."""
    keys = set(request.sought) & {*ALIGNMENT_KEYS, *FITTED_KEYS}
    rays, scan = match_either_way(sample, known.config, keys), None
    if request.config.geometry.axis_column is None and misses_the_axis(rays, sample, known):
        keys.add("axis_column")
    findings = {key: request.known.findings[key].untold(TOO_SMALL) for key in keys}
    if keys and rays.doubt != TOO_SMALL:
        findings = {}  # a key that cannot apply, such as the tilt of one row, keeps its default
        start = known.with_findings((proposals := Proposals.of(rays, sample, known, keys)).start)
        findings |= _solved(request, scan := CoarseScan(sample, start.config), start, keys, proposals)
    axis = findings.get("axis_column", known.findings["axis_column"])
    findings["axis_column"] = replace(axis, doubt=axis.doubt and (rays.doubt or axis.doubt), evidence=rays)
    return findings, scan


def find_alignment(request: Request, sample: Sample, known: Calibration) -> Findings:
    """Estimate the keys of the alignment that are sought, from their values in `known`.

    The match of opposite rays becomes the evidence of the axis, even of one that is given.
    """
    if known.config.geometry.orbit_key:
        return {}
    findings, scan = _in_these_views(request, sample, known)
    if not request.seeks("views") or known.config.scan.views:
        return findings
    turning, still = known.with_findings(findings), {"views": Finding(None), **findings}
    if not (scan and (proposed := moving_views(sample, known.config))):
        return still
    # The turn may have been set for the frames that move, or for them all.
    arcs = [known.config.geometry.turn_deg]
    if request.seeks("turn_deg"):
        arcs = [stated_arc_deg(request.raw, known.config), None]
    rival = scan.residual(turning.config)

    @cache
    def lead_of(views: tuple[int, int], arc: float | None) -> float:
        tried = turning.with_findings({"views": Finding(views), "turn_deg": Finding(arc)})
        return standing_lead(scan, tried.config, rival)

    near, arc = max(product(proposed, arcs), key=lambda pair: lead_of(pair[0][0], pair[1]))
    if lead_of(near[0], arc) <= 0:
        return still
    fewer = {"views": Finding(max(near, key=lambda views: lead_of(views, arc)))}
    fewer |= _in_these_views(request, sample, known.with_findings({**fewer, "turn_deg": Finding(arc)}))[0]
    # The best of several proposals has a lead by chance.
    lead = standing_lead(scan, known.with_findings(fewer).config, rival) - SEEMS_NEEDED
    return fewer if credence(lead) >= 1 / 2 else still
