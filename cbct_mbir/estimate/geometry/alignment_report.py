"""Says what was found of the orbit's alignment, and warns where the data contradict what was stated."""

import logging
from dataclasses import replace

from cbct_mbir.calibration import FITTED_KEYS, Calibration, Finding, Findings
from cbct_mbir.correct.stored_geometry import angle_step_deg, stated_arc_deg
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.geometry.axis_search import Alignment, turns_about_a_row
from cbct_mbir.estimate.geometry.proposals import OPPOSITE, VISIBLE_PIXELS, misses_the_axis
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.runtime.warnings import warn

log = logging.getLogger(__name__)


def _untold_axis(request: Request, axis: Finding) -> Finding:
    """The axis to fall back on, with a warning; or an error, if it was set to `auto` and there is none."""
    if (stated := request.raw.stated_axis_column) is not None:
        # A vendor's axis is normally left to the data to settle, and is the last resort here.
        warn(
            "Cannot tell geometry.axis_column: %s. Column %.2f is taken from the scanner's file, "
            "unchecked. If edges are doubled, set it.",
            *(axis.doubt, stated),
        )
        return replace(axis, value=stated, source="file")
    if "axis_column" in request.insisted:
        raise InputError(
            f"geometry.axis_column cannot be found from this scan: {axis.doubt}. Give a number instead of "
            "auto."
        )
    warn("Cannot tell geometry.axis_column: %s. The detector's middle is taken.", axis.doubt)
    return axis


def _report_axis(request: Request, sample: Sample, found: Calibration, rays: Alignment) -> None:
    axis, stated = found.findings["axis_column"], request.raw.stated_axis_column
    if axis.source != "estimated":
        if misses_the_axis(rays, sample, found):
            warn(
                "geometry.axis_column is %g, but the data fit %.2f. Set that, or auto.",
                axis.value,
                rays.axis_column,
            )
        return
    if not request.seeks("axis_column"):
        log.info("geometry.axis_column is not given, and the detector's middle does not fit the data.")
    if stated not in (None, (request.raw.shape[2] - 1) / 2):
        log.info("The scanner's file puts the axis at column %.2f.", stated)
    log.info("geometry.axis_column is estimated as %g.", axis.value)


def _report_direction(request: Request, found: Calibration, rays: Alignment) -> None:
    direction = found.findings["direction"]
    if not request.seeks("direction"):
        if rays.direction < 0 and not rays.doubt:
            warn(
                "The data fit the opposite direction of rotation, a step of %.4g degrees. Set "
                "geometry.direction: %s.",
                angle_step_deg(request.raw, found.config) * (1 if direction.value == "reversed" else -1),
                OPPOSITE[direction.value],
            )
    elif direction.doubt:
        (warn if "direction" in request.insisted else log.info)(
            "The data do not tell the direction of rotation; the angles are taken as given."
        )
    else:
        log.info("geometry.direction is %s: the frames agree better that way.", direction.value)


def _report_angles(request: Request, found: Calibration) -> None:
    """Warn that the stated angles were changed, since the user may know why they are wrong."""
    turn, views = found.findings["turn_deg"], found.config.scan.views
    if views and request.seeks("views"):
        warn(
            "The object did not turn in %d frames at the scan's ends, though geometry.angles_deg says that "
            "it did. They are left out, as by scan.views: %s.",
            *(request.raw.shape[0] - views[1] + views[0], list(views)),
        )
    if request.seeks("turn_deg") and turn.value:
        stated = stated_arc_deg(request.raw, found.config)
        (warn if abs(turn.value - stated) * turn.evidence.pixels > VISIBLE_PIXELS else log.info)(
            "The views take an arc of %.5g degrees, where geometry.angles_deg gives %.5g. The angles are "
            "scaled to fit. To keep them, set geometry.turn_deg: %.5g.",
            *(turn.value, stated, stated),
        )


def _report_stated_rows(request: Request, row: Finding) -> None:
    """Say which sense of a vendor's optical axis fits."""
    first, second = request.raw.stated_central_rows
    if row.source == "file":
        log.info(
            "geometry.central_row is %g: of the file's %g and %g, that fits the data.",
            row.value,
            first,
            second,
        )
    elif not (row.evidence and row.evidence.credence):
        is_visible = row.evidence and abs(first - second) / 2 * row.evidence.pixels > VISIBLE_PIXELS
        (warn if is_visible else log.info)(
            "The scanner's file puts the central row at %g or %g, and the data do not tell which. The middle "
            "is taken. If you know, set geometry.central_row.",
            *(first, second),
        )


def reported_alignment(request: Request, sample: Sample, found: Calibration) -> Findings:
    """Log the alignment's findings and warn of any doubt. Returns the axis, if a fallback must serve."""
    if (rays := found.findings.get("axis_column", Finding(None)).evidence) is None:
        return {}
    frames, axis = sample.frames, found.findings["axis_column"]
    if not found.config.geometry.feed_mm_per_turn and turns_about_a_row(
        frames.view, len(frames.correction.views)
    ):
        warn(
            "The object moves up and down in the frames, and not sideways, as if the rotation axis lay along "
            "the rows. Check scan.rotation_axis, unless it is a round object that was not steady."
        )
    is_untold = request.seeks("axis_column") and axis.doubt
    fallback = {"axis_column": _untold_axis(request, axis)} if is_untold else {}
    _report_axis(request, sample, found, rays)
    for key in sorted(request.sought & set(FITTED_KEYS) - {"axis_column"}):
        finding = found.findings[key]
        if key == "central_row" and request.raw.stated_central_rows:
            _report_stated_rows(request, finding)
        if (
            finding.doubt
            and key in request.insisted
            and not (key == "central_row" and request.raw.stated_central_rows)
        ):
            warn("Cannot tell geometry.%s: %s. It is left as it is by default.", key, finding.doubt)
        elif finding.doubt and key == "slant_deg":
            log.info("Cannot tell geometry.slant_deg: %s. None is taken.", finding.doubt)
        elif (
            key != "turn_deg"
            and finding.source == "estimated"
            and finding.value != request.known.findings[key].value
            and finding.value
        ):
            log.info("geometry.%s is estimated as %g.", key, finding.value)
    _report_direction(request, found, rays)
    _report_angles(request, found)
    return fallback
