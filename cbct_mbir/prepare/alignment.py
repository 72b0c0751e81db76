"""The axis, the tilt and the direction of rotation: found where they are `auto`, and checked where given."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration.alignment import Alignment, estimate_alignment, turns_about_a_row
from cbct_mbir.calibration.direction import Sharpness
from cbct_mbir.calibration.scout import Scout
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import GeometrySettings

log = logging.getLogger(__name__)

AXIS_WARNING_PIXELS = 1.0  # an axis further off than this doubles edges visibly
NEGLIGIBLE_TILT_PIXELS = 0.1  # at the frame's corner: not worth resampling every frame for


def _with_estimates(geometry: GeometrySettings, estimates: dict[str, float]) -> GeometrySettings:
    wanted = {key: value for key, value in estimates.items() if getattr(geometry, key) == "auto"}
    for key, value in wanted.items():
        log.info("geometry.%s is estimated as %g.", key, value)
    return geometry.model_copy(update=wanted)


def _without_estimates(geometry: GeometrySettings, asked: GeometrySettings, cause: str) -> GeometrySettings:
    """Refuses an `auto` that the user wrote. Any other goes back to its default."""
    wanted = [key for key in ("axis_column", "tilt_deg") if getattr(geometry, key) == "auto"]
    for key in wanted:
        if getattr(asked, key) == "auto":
            raise InputError(
                f"geometry.{key} cannot be found from this scan: {cause}. Give a number instead of auto."
            )
    if "axis_column" in wanted:
        log.warning("Cannot tell geometry.axis_column: %s. The detector's middle is taken.", cause)
    return geometry.model_copy(update={key: getattr(asked, key) for key in wanted})


def _is_off(found: Alignment, scanner: Scanner) -> bool:
    return found.beats_given_axis and abs(found.axis_column - scanner.axis_column) > AXIS_WARNING_PIXELS


def _warn_of_misfit(
    geometry: GeometrySettings, found: Alignment, scanner: Scanner, selection: Selection
) -> None:
    if _is_off(found, scanner) and isinstance(geometry.axis_column, float):
        log.warning(
            "geometry.axis_column is %g, but the data fit %.2f. Set that, or auto.",
            *map(selection.stored_column, (scanner.axis_column, found.axis_column)),
        )
    if found.direction < 0 and geometry.direction != "auto":
        log.warning(
            "The data fit the opposite direction of rotation, a step of %.4g degrees. Set "
            "geometry.direction: %s.",
            -float(np.median(np.diff(scanner.angles_deg))) / selection.view_step,
            "as-given" if geometry.direction == "reversed" else "reversed",
        )


def resolve_alignment(
    geometry: GeometrySettings,
    asked: GeometrySettings,
    scanner: Scanner,
    transmission: Callable[[int], Floats],
    selection: Selection,
) -> tuple[GeometrySettings, Alignment | None]:
    """From opposite rays. `asked` is as the user wrote it. A direction that they do not tell stays `auto`."""
    found = estimate_alignment(
        transmission, scanner, None if geometry.tilt_deg == "auto" else geometry.tilt_deg
    )
    if turns_about_a_row(transmission, scanner.views):
        log.warning(
            "The object moves up and down in the frames, and not sideways, as if the rotation axis lay along "
            "the rows. Check scan.rotation_axis."
        )
    if isinstance(found, str):
        return _without_estimates(geometry, asked, found), None
    _warn_of_misfit(geometry, found, scanner, selection)
    if geometry.axis_column is None and _is_off(found, scanner):
        log.info("geometry.axis_column is not given, and the detector's middle does not fit the data.")
        geometry = geometry.model_copy(update={"axis_column": "auto"})
    shift = abs(np.radians(found.tilt_deg)) * np.hypot(*scanner.shape) / 2
    is_level = asked.tilt_deg != "auto" and shift < NEGLIGIBLE_TILT_PIXELS
    estimates = {
        "axis_column": round(selection.stored_column(found.axis_column), 3),
        "tilt_deg": 0.0 if is_level else round(found.tilt_deg, 3),
    }
    geometry = _with_estimates(geometry, estimates)
    if geometry.direction == "auto" and found.direction:
        direction = "reversed" if found.direction < 0 else "as-given"
        log.info("geometry.direction is %s: opposite rays match better that way.", direction)
        geometry = geometry.model_copy(update={"direction": direction})
    return geometry, found


def resolve_direction(
    scan: Scan, scout: Scout, ranks: Communicator, *, was_asked: bool
) -> tuple[Scan, Sharpness]:
    """Settles a direction that is still `auto`, by which way the slices are sharper."""
    found = ranks.from_root(lambda: Sharpness.of(scout))
    direction = "reversed" if found.direction < 0 else "as-given"
    if found.direction:
        lead = max(found.ratio, 1 / found.ratio) - 1
        log.info(
            "geometry.direction is %s: the slices have %.0f%% more detail that way.", direction, 100 * lead
        )
    else:
        log.log(
            logging.WARNING if was_asked else logging.INFO,
            "The data do not tell the direction of rotation; the angles are taken as given.",
        )
    scanner = scan.scanner.reversed() if found.direction < 0 else scan.scanner
    return replace(scan, scanner=scanner).with_settings("geometry", direction=direction), found
