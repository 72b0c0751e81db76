"""Reuses a stored calibration, on the scan that it was made from or on another."""

import logging
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import BLUR_WIDTH_KEYS, ORBIT_FINDINGS, Calibration, Finding, Findings
from cbct_mbir.estimate.recognition import identify
from cbct_mbir.estimate.request import Request, alternatives
from cbct_mbir.estimate.validity import FRAME_KEYS, PLACED_KEYS, check_same_detector, completed, outdated_keys
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.selection import Selection, block_means
from cbct_mbir.settings import Config
from cbct_mbir.settings.geometry import ORBIT_KEYS

log = logging.getLogger(__name__)

DETECTOR_FAULTS = ("dead_or_hot", "off_level")  # the kinds of blind pixel that every scan of a detector has


def _with_findings(
    request: Request, stored: Calibration, outdated: set[str], *, is_same_scan: bool
) -> Request:
    """The request with the stored findings that hold for its scan, wherever the user has given none."""
    left_out = {*outdated, "suppress_rings"}  # `_with_ring_gains` settles the rings
    own, taken, afresh = request.known.findings, {}, []
    # An air level that was not given comes with the `FrameCorrection`.
    if stored.findings["air_level"].source != "given":
        left_out.add("air_level")
    for key, detail in (("beam_hardening", "beam_hardening_limit"), ("scatter", "scatter_fwhm_mm")):
        left_out.update(
            [detail] * (own[key].source == "given" and own[key].value != stored.findings[key].value)
        )
    left_out.update(["beam_hardening", "beam_hardening_limit"] * bool(request.config.scan.spectrum))
    for key, finding in stored.findings.items():
        mine = next((own[other] for other in alternatives(key) if other in own), None)
        if mine is None or mine.source == "given" or (mine.source == finding.source == "file"):
            continue
        if left_out.intersection(alternatives(key)):
            was_needed = finding.was_sought or (
                key in (*PLACED_KEYS, "direction") and finding.source != "default"
            )
            afresh += [key] * (was_needed and key not in ("air_level", "suppress_rings"))
        elif finding.source != "default" and (is_same_scan or not finding.doubt):
            taken[key] = replace(finding, source="calibration")
        elif is_same_scan and finding.doubt and mine.source == "default" and key not in request.insisted:
            taken[key] = finding  # a second search would fail too
    request = request.taking(taken).seeking(afresh)
    # A measured curve stands in place of its width.
    curves = {
        other: getattr(stored.config.system, other)
        for key in taken.keys() & BLUR_WIDTH_KEYS
        for other in alternatives(key)
        if other not in stored.findings
    }
    known = replace(request.known, stated=request.known.stated.updated("system", **curves))
    return replace(request, known=known, reads_for_any_tilt=request.seeks("tilt_deg"))


def _adapted_gains(gains: Floats, then: Selection, now: Selection) -> Floats | None:
    """Crop and bin stored ring gains. None unless each new pixel is a whole block of the stored ones."""
    spans, factors = [], []
    for old, new, size, wanted in zip(
        (then.rows, then.columns), (now.rows, now.columns), then.binning, now.binning, strict=True
    ):
        if new.start < old.start or new.stop > old.stop or (new.start - old.start) % size or wanted % size:
            return None
        spans.append(slice((new.start - old.start) // size, (new.stop - old.start) // size))
        factors.append(wanted // size)
    return block_means(gains[*spans], *factors)


def _orientation(config: Config) -> list[Any]:
    """The settings that turn frames upright. Ring gains are valid only for the same ones."""
    return [getattr(config.geometry, key) for key in ("tilt_deg", *ORBIT_KEYS)]


def _with_ring_gains(
    request: Request, stored: Calibration, outdated: set[str], *, is_same_scan: bool
) -> Request:
    """The request with the stored ring gains, or else with them sought and the reason logged."""
    mine, theirs = request.known.findings["suppress_rings"], stored.findings["suppress_rings"]
    then, now = (Selection.of(request.raw.shape, config.scan) for config in (stored.config, request.config))
    if mine.source == "given" and not mine.value:
        return request
    if "suppress_rings" in outdated:
        return replace(request, sought=request.sought | {"suppress_rings"})
    if not theirs.value or (stored.scan and stored.ring_gains is None):
        # The stored scan showed no rings, but one with less noise may.
        was_searched = _adapted_gains(np.ones(then.shape, np.float32), then, now) is not None
        has_none = is_same_scan and (theirs.was_sought or theirs.value) and was_searched
        return request.taking({"suppress_rings": Finding(False, "calibration")}) if has_none else request
    gains, cause = None, "it does not hold them"
    if stored.ring_gains is not None and stored.scan and request.known.scan:
        if stored.scan.flats_checksum != request.known.scan.flats_checksum:
            cause = "they were measured with other flat fields"
        elif request.seeks("tilt_deg") or _orientation(stored.config) != _orientation(request.config):
            cause = "they are of frames with another tilt"
        else:
            cause = "they are of another crop (scan.rows, scan.columns) or a coarser scan.binning"
            is_cropped = then.rows != now.rows or then.columns != now.columns
            may_be_flipped = is_cropped and request.config.geometry.orbit_key
            gains = None if may_be_flipped else _adapted_gains(stored.ring_gains, then, now)
    if gains is None:
        log.info("The calibration's ring gains are found afresh, since %s.", cause)
        return replace(request, sought=request.sought | {"suppress_rings"})
    request = request.taking({"suppress_rings": Finding(True, "calibration")})
    return replace(request, known=replace(request.known, ring_gains=gains))


def _with_bad_pixels(request: Request, stored: Calibration) -> Request:
    """The request with the detector's bad pixels, as masks of the frames that it reads."""
    if not stored.frames:
        return request
    then, now, masks = stored.frames.selection, request.rows_to_read()[0], {}
    for kind in stored.frames.defects.blind.keys() & set(DETECTOR_FAULTS):
        whole = np.zeros(request.raw.shape[1:], bool)
        whole[then.rows, then.columns] = stored.frames.defects.blind[kind]
        masks[kind] = whole[now.rows, now.columns]
    return replace(request, bad_pixels=dict(sorted(masks.items())))


def _with_frames(request: Request, stored: Calibration) -> Request:
    """The request with its own scan's stored `FrameCorrection`, if that was made with the same settings."""
    now, then, frames = request.config, stored.config, stored.frames
    air = stored.findings["air_level"]
    shape, needed = request.raw.shape, request.rows_to_read()[0].rows
    if (
        frames is None
        or request.needs_sample  # taking a sample reads every frame anyway
        or stored.stated.scan.model_dump(include=FRAME_KEYS) != now.scan.model_dump(include=FRAME_KEYS)
        or Selection.of(shape, then.scan) != Selection.of(shape, now.scan)
        or needed.start < frames.selection.rows.start
        or needed.stop > frames.selection.rows.stop
    ):
        return _with_bad_pixels(request, stored)
    known = replace(request.known, frames=frames)
    if known.findings["air_level"].source == "default":
        known = known.with_findings(
            {"air_level": replace(air, source="calibration") if air.was_sought else air}
        )
    has_same_gains = (known.ring_gains is None) == (stored.ring_gains is None)
    is_checked = now.geometry.model_dump() == then.geometry.model_dump() and not request.seeks(
        *ORBIT_FINDINGS
    )
    if is_checked:
        known = replace(known, geometry_warnings=stored.geometry_warnings)
    scatter = {"scatter", "scatter_fwhm_mm"}
    if (
        is_checked
        and has_same_gains
        and now.scan.model_dump(include=scatter) == then.scan.model_dump(include=scatter)
    ):
        known = replace(known, scatter_scale=stored.scatter_scale)
    return replace(request, known=known, is_geometry_checked=is_checked)


def _with_materials(request: Request, stored: Calibration, *, is_same_scan: bool) -> Request:
    """The request with the filtration of the same tube, and the same scan's map if nothing in it changes."""
    now, then, known = request.config.scan, stored.config.scan, request.known

    def taken(key: str) -> Findings:
        finding = stored.findings.get(key)
        return {key: replace(finding, source="calibration")} if finding and not finding.doubt else {}

    if now.lacks_filtration and now.spectrum == stored.stated.scan.spectrum:
        known = known.with_findings(taken("aluminium_mm"))
    keys = {"spectrum", "materials", "reference_kev", "scatter", "scatter_fwhm_mm"}
    if (
        is_same_scan
        and request.is_geometry_checked
        and known.config.scan.model_dump(include=keys) == then.model_dump(include=keys)
    ):
        known = replace(known.with_findings(taken("effective_kev")), material_map=stored.material_map)
    return replace(request, known=known)


def request_with_calibration(
    raw: RawScan, config: Config, given: Collection[str], stored: Calibration, name: str, **options: bool
) -> Request:
    """Build a request like `Request.of`, with a stored calibration's values known. `name` is its file's.

    What belongs to the scanner is taken for any scan. What belongs to one scan is taken for that scan alone,
    and is sought afresh in any other.
    """
    scan = identify(raw)
    is_same_scan = scan == stored.scan
    config = completed(raw, config, given, stored, is_same_scan=is_same_scan)
    check_same_detector(raw, config, stored, name)
    log.info(
        "The calibration %s is of this scan."
        if is_same_scan
        else "The calibration %s is of another scan, so only what belongs to the scanner is taken from it.",
        name,
    )
    outdated = outdated_keys(raw, config, given, stored, is_same_scan=is_same_scan)
    request = Request.of(raw, config, given, **options)
    request = replace(request, known=replace(request.known, scan=scan))
    request = _with_findings(request, stored, outdated, is_same_scan=is_same_scan)
    request = _with_ring_gains(request, stored, outdated, is_same_scan=is_same_scan)
    request = _with_frames(request, stored) if is_same_scan else _with_bad_pixels(request, stored)
    return _with_materials(request, stored, is_same_scan=is_same_scan)
