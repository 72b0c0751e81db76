"""Finds the axis, the detector roll and the direction from opposite rays, and checks those given."""

import logging
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.circular import CircularView
from cbct_mbir.estimate.geometry.axis_search import Alignment, estimate_alignment, turns_about_a_row
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import GeometrySettings

log = logging.getLogger(__name__)

# These limits are in the scan's pixels, even if the sample is binned.
AXIS_WARNING_PIXELS = 1.0  # an axis further off than this doubles edges visibly
NEGLIGIBLE_TILT_PIXELS = 0.1  # a smaller shift at the frame's corner is not worth resampling every frame


def match_opposite_rays(
    sample: Sample, geometry: GeometrySettings, *, fits_tilt: bool
) -> tuple[Alignment | str, Scanner]:
    """Match opposite rays. Returns the alignment or a doubt, and the circular scanner that it refers to."""
    real = sample.frames.scanner(geometry)
    circular = CircularView.of(real)

    def transmission(index: int) -> Floats:
        return circular.frame(index, sample.frames.view(int(circular.views[index])))

    if not real.is_helical:
        tilt = None if fits_tilt else float(geometry.tilt_deg)
        return estimate_alignment(transmission, circular.scanner, tilt), circular.scanner
    # A thin slab shows no tilt, and its rows were chosen for the direction as it stands.
    found = estimate_alignment(transmission, circular.scanner, 0.0)
    return found if isinstance(found, str) else replace(found, direction=0), circular.scanner


def tilt_finding(found: Alignment, scanner: Scanner, sample: Sample, *, may_be_level: bool = True) -> Finding:
    """The finding for `tilt_deg`. A roll too small to matter becomes zero, unless `may_be_level` is false."""
    at_corner = abs(np.radians(found.tilt_deg)) * np.hypot(*scanner.shape) / 2 * sample.pixel_ratio
    is_level = may_be_level and at_corner < NEGLIGIBLE_TILT_PIXELS
    return Finding(0.0 if is_level else round(found.tilt_deg, 3), uncertainty=found.tilt_error)


def _untold(request: Request, known: Findings, doubt: str) -> Findings:
    """The fallback findings for the axis and the roll, where opposite rays do not tell them."""
    findings = {key: known[key].untold(doubt) for key in ("axis_column", "tilt_deg") if request.seeks(key)}
    if (stated := request.raw.stated_axis_column) is not None:
        # A vendor's axis is normally left to the data to settle, and is the last resort here.
        if "axis_column" in findings:
            warn(
                "Cannot tell geometry.axis_column: %s. Column %.2f is taken from the scanner's file, "
                "unchecked. If edges are doubled, set it.",
                *(doubt, stated),
            )
            findings["axis_column"] = Finding(stated, "file", doubt=doubt)
        return findings
    if insisted := [key for key in findings if key in request.insisted]:
        raise InputError(
            f"geometry.{insisted[0]} cannot be found from this scan: {doubt}. Give a number instead of auto."
        )
    if "axis_column" in findings:
        warn("Cannot tell geometry.axis_column: %s. The detector's middle is taken.", doubt)
    return findings


def _axis(
    request: Request, sample: Sample, geometry: GeometrySettings, found: Alignment, scanner: Scanner
) -> Finding | None:
    """The axis, if it is sought or the default does not fit. A stated one that does not fit is warned of."""
    stored_column, stated = sample.frames.selection.stored_column, request.raw.stated_axis_column
    used, fitted = stored_column(scanner.axis_column), stored_column(found.axis_column)
    offset = abs(found.axis_column - scanner.axis_column) * sample.pixel_ratio
    is_off = found.beats_given_axis and offset > AXIS_WARNING_PIXELS
    if not request.seeks("axis_column"):
        if is_off and geometry.axis_column is not None:
            warn("geometry.axis_column is %g, but the data fit %.2f. Set that, or auto.", used, fitted)
        if not is_off or geometry.axis_column is not None:
            return None
        log.info("geometry.axis_column is not given, and the detector's middle does not fit the data.")
    if stated not in (None, (request.raw.shape[2] - 1) / 2):
        log.info("The scanner's file puts the axis at column %.2f.", stated)
    # A shift that all the views share has moved the scanner's axis, and is no part of the setting.
    unshifted = sample.frames.scanner(geometry.model_copy(update={"shifts_px": None}))
    shared = used - stored_column(unshifted.axis_column)
    error = found.axis_error and found.axis_error * sample.frames.selection.binning[1]
    return Finding(round(fitted - shared, 3), uncertainty=error)


def _direction(
    request: Request, geometry: GeometrySettings, found: Alignment, scanner: Scanner
) -> Finding | None:
    """The direction, if it is sought and opposite rays decide it. Warns if a stated one does not fit."""
    if request.seeks("direction") and found.direction:
        direction = "reversed" if found.direction < 0 else "as-given"
        log.info("geometry.direction is %s: opposite rays match better that way.", direction)
        return Finding(direction)
    if found.direction < 0:
        warn(
            "The data fit the opposite direction of rotation, a step of %.4g degrees. Set "
            "geometry.direction: %s.",
            -float(np.median(np.diff(scanner.angles_deg))) / request.config.scan.view_step,
            "as-given" if geometry.direction == "reversed" else "reversed",
        )
    return None


def find_alignment(request: Request, sample: Sample, known: Calibration) -> Findings:
    """Estimate the axis, roll and direction, if sought. Any match becomes the axis finding's evidence."""
    geometry, frames = known.config.geometry, sample.frames
    if geometry.orbit_key:
        return {}
    found, scanner = match_opposite_rays(sample, geometry, fits_tilt=request.seeks("tilt_deg"))
    if not geometry.feed_mm_per_turn and turns_about_a_row(frames.view, len(frames.correction.views)):
        warn(
            "The object moves up and down in the frames, and not sideways, as if the rotation axis lay along "
            "the rows. Check scan.rotation_axis."
        )
    if isinstance(found, str):
        return _untold(request, known.findings, found)
    findings = {}
    if axis := _axis(request, sample, geometry, found, scanner):
        findings["axis_column"] = axis
    if request.seeks("tilt_deg"):
        findings["tilt_deg"] = tilt_finding(
            found, scanner, sample, may_be_level="tilt_deg" not in request.insisted
        )
    for key, finding in findings.items():
        log.info("geometry.%s is estimated as %g.", key, finding.value)
    if direction := _direction(request, geometry, found, scanner):
        findings["direction"] = direction
    evidence = replace(found, columns=np.array(list(map(frames.selection.stored_column, found.columns))))
    return findings | {"axis_column": replace(axis or known.findings["axis_column"], evidence=evidence)}
