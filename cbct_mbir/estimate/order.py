"""Runs the estimates in order. Each sees the sample as corrected by all that came before it.

docs/explanations/auto.md describes the order for users.
"""

import logging
from dataclasses import replace
from functools import partial

from cbct_mbir.calibration import SPOT_WIDTH_KEYS, Calibration, Findings
from cbct_mbir.correct import corrected
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.correct.stored_geometry import angle_step_deg, stored_scanner
from cbct_mbir.estimate.bands import BandSinograms
from cbct_mbir.estimate.blur.detector import find_gain_and_blur
from cbct_mbir.estimate.blur.focal_spot import find_focal_spot
from cbct_mbir.estimate.exposure_check import with_checked_exposure
from cbct_mbir.estimate.geometry.alignment import find_alignment
from cbct_mbir.estimate.geometry.alignment_report import reported_alignment
from cbct_mbir.estimate.geometry.shifts import find_recorded_shifts
from cbct_mbir.estimate.geometry.stated import warn_if_mirrored, warn_of_unused_spot
from cbct_mbir.estimate.geometry.steadiness import with_steadiness
from cbct_mbir.estimate.recognition import identify, resumed
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.rings.gains import with_ring_gains
from cbct_mbir.estimate.sample import Sample, take_sample
from cbct_mbir.estimate.shading.hardening_and_scatter import find_shading, with_scatter_scale
from cbct_mbir.estimate.shading.materials import with_materials
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.warnings import collected_warnings, warn
from cbct_mbir.scan import RawScan, Scan
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)


def _with_geometry_and_noise(request: Request, sample: Sample, found: Calibration) -> Calibration:
    with collected_warnings() as warnings:
        if not request.is_geometry_checked:
            # The shifts that the scanner recorded come first, since the axis is hard to find without them.
            found = found.with_findings(find_recorded_shifts(request, sample, found))
            found = found.with_findings(find_alignment(request, sample, found))
        # The gain sets the floor under the line integrals of all that follows.
        found = found.with_findings(find_gain_and_blur(request, sample, found))
        found = with_steadiness(request, sample, found)
        found = found.with_findings(reported_alignment(request, sample, found))
    return replace(found, geometry_warnings=(*found.geometry_warnings, *warnings))


def _with_shading(request: Request, sample: Sample, found: Calibration) -> Calibration:
    """Add the hardening polynomial and the scatter.

    A spectrum's hardening would pass for scatter, so it is corrected roughly first. Scatter in turn misleads
    the fit of the filtration, so the two are found twice.
    """
    shaded, needs_materials = found, bool(request.seeks_shading and found.config.scan.spectrum)
    for turn in range(1 + (request.seeks_shading and found.config.scan.lacks_filtration)):
        if turn:
            log.info("The scatter is estimated again, with a filtration that allows for it.")
        rough = with_materials(sample, shaded, is_quiet=True) if needs_materials else found
        asked = replace(
            rough, findings={**rough.findings, **found.findings}, scatter_scale=found.scatter_scale
        )
        shaded = found.with_findings(find_shading(request, sample, asked))
        if not shaded.config.scan.scatter:
            break
        shaded = shaded if shaded.scatter_scale else with_scatter_scale(sample.scan(shaded), shaded)
    return shaded


def _from_sample(request: Request, sample: Sample, found: Calibration) -> Calibration:
    """Make every estimate but the spot's, which needs single pixels."""
    if not request.known.frames:
        sample, found = with_checked_exposure(request, sample, found)
    found = _with_geometry_and_noise(request, sample, found)
    if request.seeks("suppress_rings"):
        found = with_ring_gains(request, sample, found)
    found = _with_shading(request, sample, found)
    if found.config.scan.scatter and not request.known.scatter_scale:
        settings = found.config.scan
        log.info(
            "Scatter of %g of the primary, %g mm wide, is taken off.",
            settings.scatter,
            settings.scatter_fwhm_mm,
        )
    return with_materials(sample, found) if found.config.scan.spectrum else found


def _focal_spot(frames: NormalizedFrames, found: Calibration) -> Findings:
    return find_focal_spot(BandSinograms.of(corrected(frames, found)), found)


def _repeat_warnings(known: Calibration) -> None:
    """Repeat a stored calibration's warnings, since the checks that raised them are not run again."""
    for text in (*(known.frames.warnings if known.frames else ()), *known.geometry_warnings):
        warn(text)


def calibrate(
    request: Request, ranks: Communicator = SINGLE_PROCESS, saved: Calibration | None = None
) -> tuple[Calibration, Scan]:
    """Estimate what the request seeks. Returns the calibration and the corrected scan.

    `saved` is what a stopped run of the same job found. Rank 0 makes the estimates, so they do not depend on
    the number of ranks.
    """
    raw, config = request.raw, request.config
    if config.scan.deblurred:
        found = request.known
        if isinstance(config.scan.scatter, float) and config.scan.scatter:
            found = ranks.from_root(lambda: with_scatter_scale(corrected(raw, request.known), request.known))
        return found, corrected(raw, found)
    warn_if_mirrored(stored_scanner(raw, config), config.geometry)  # also refuses a bad geometry
    warn_of_unused_spot(config)
    if answer := resumed(request, saved, ranks):
        _repeat_warnings(answer)
        return answer, corrected(raw, answer)

    _repeat_warnings(request.known)
    sample, start = take_sample(request, ranks)
    found = ranks.from_root(partial(_from_sample, request, sample, start))
    assert found.frames
    sample = sample.with_correction(found.frames)
    frames, sharp = sample.full, sample.full if sample.is_binned else sample.frames
    del sample  # a binned sample's memory serves the second pass
    if request.seeks(*SPOT_WIDTH_KEYS):
        found = found.with_findings(ranks.from_root(partial(_focal_spot, sharp, found)))
    scan = found.scan or ranks.from_root(lambda: identify(raw))
    found = replace(
        found, scan=scan, angle_step_deg=angle_step_deg(raw, config), request_digest=request.digest()
    )
    return found, corrected(frames, found)


def with_recorded_shifts(raw: RawScan, config: Config) -> Config:
    """Copy the shifts that the scan's file records into the config, with the signs that fit the data.

    They would otherwise be lost when the frames are taken out of that file.
    """
    lacks_geometry = config.geometry.missing_keys(has_angles=raw.angles_deg is not None)
    if raw.recorded_shifts is None or config.geometry.shifts_px is not None or lacks_geometry:
        return config
    request = Request.of(raw, config, needs_gain=False)
    shifts = find_recorded_shifts(request, *take_sample(request, SINGLE_PROCESS))
    return config.updated("geometry", **{key: finding.value for key, finding in shifts.items()})
