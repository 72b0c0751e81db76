"""The axis, the tilt and the direction of rotation: found where they are `auto`, and checked where given."""

import logging
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration.alignment import Alignment, estimate_alignment, turns_about_a_row
from cbct_mbir.calibration.circular import CircularView
from cbct_mbir.calibration.direction import Sharpness
from cbct_mbir.calibration.scout import Scout
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.orbits import flips
from cbct_mbir.prepare.normalized import NormalizedFrames
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, GeometrySettings

log = logging.getLogger(__name__)

CIRCLE_KEYS = ("axis_column", "central_row", "tilt_deg", "direction", "feed_mm_per_turn")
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


def _as_stated(geometry: GeometrySettings, axis_column: float, cause: str) -> GeometrySettings:
    """A vendor's reader leaves the axis to the data, so where they cannot tell, its file is all there is."""
    if geometry.axis_column == "auto":
        log.warning(
            "Cannot tell geometry.axis_column: %s. Column %.2f is taken from the scanner's file, "
            "unchecked. If edges are doubled, set it.",
            *(cause, axis_column),
        )
        geometry = geometry.model_copy(update={"axis_column": axis_column})
    return geometry.model_copy(update={"tilt_deg": 0.0}) if geometry.tilt_deg == "auto" else geometry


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


def without_unused_keys(config: Config, asked: GeometrySettings) -> Config:
    """Vectors and matrices say it all, so the keys that align a circle do not apply."""
    if not (key := config.geometry.orbit_key):
        return config
    usual = {name: getattr(GeometrySettings(), name) for name in CIRCLE_KEYS}
    for name in CIRCLE_KEYS:
        if getattr(asked, name) not in (usual[name], "auto"):
            log.warning(
                "geometry.%s is not used, since geometry.%s gives every view. Set it to null.", name, key
            )
    return config.updated("geometry", **usual)


def warn_if_mirrored(scanner: Scanner, geometry: GeometrySettings) -> None:
    """The data fit a mirror image just as well, so this is the only sign of such a mistake."""
    if geometry.orbit_key not in ("vectors", "matrices") or scanner.is_fan_beam:
        return
    if scanner.vectors.is_mirrored and not geometry.mirrored:
        log.warning(
            "geometry.%s has the other handedness: the frames would be mirror images, whose %s. If they "
            "are, set geometry.mirrored: true. If not, an axis has the wrong sign, or the source and the "
            "detector are in the wrong order.",
            geometry.orbit_key,
            "rows run upwards" if flips(scanner.vectors)[0] else "columns run to the source's left",
        )


def _opposite_rays(
    geometry: GeometrySettings, normalized: NormalizedFrames
) -> tuple[Alignment | str, Scanner]:
    """In the frames as a circle would have taken them, which is the scanner that is returned."""
    real = normalized.scanner(geometry)
    circular = CircularView.of(real)

    def transmission(index: int) -> Floats:
        return circular.frame(index, normalized.view(int(circular.views[index])))

    if not real.is_helical:
        tilt = None if geometry.tilt_deg == "auto" else geometry.tilt_deg
        return estimate_alignment(transmission, circular.scanner, tilt), circular.scanner
    # A thin slab shows no tilt, and its rows were chosen for the direction as it stands.
    found = estimate_alignment(transmission, circular.scanner, 0.0)
    return found if isinstance(found, str) else replace(found, direction=0), circular.scanner


def _is_level(found: Alignment, scanner: Scanner) -> bool:
    return bool(abs(np.radians(found.tilt_deg)) * np.hypot(*scanner.shape) / 2 < NEGLIGIBLE_TILT_PIXELS)


def rough_alignments(geometry: GeometrySettings, normalized: NormalizedFrames) -> list[GeometrySettings]:
    """With nothing left `auto`, though the views are unsteady: one for each direction that may be right."""
    geometry = geometry.model_copy(
        update={"shifts_px": None, "tilt_deg": 0.0 if geometry.tilt_deg == "auto" else geometry.tilt_deg}
    )
    if geometry.axis_column in (None, "auto"):
        found, frames = _opposite_rays(geometry, normalized)[0], normalized.frames
        axis = (
            frames.raw.stated_axis_column
            if isinstance(found, str)
            else frames.selection.stored_column(found.axis_column)
        )
        geometry = geometry.model_copy(update={"axis_column": axis})
    directions = ("as-given", "reversed") if geometry.direction == "auto" else (geometry.direction,)
    return [geometry.model_copy(update={"direction": direction}) for direction in directions]


def tilt_once_steady(geometry: GeometrySettings, normalized: NormalizedFrames) -> float | None:
    """From the frames with the geometry's shifts undone, if they tell it."""
    found, scanner = _opposite_rays(geometry, normalized)
    return None if isinstance(found, str) else 0.0 if _is_level(found, scanner) else round(found.tilt_deg, 3)


def resolve_alignment(
    geometry: GeometrySettings, asked: GeometrySettings, normalized: NormalizedFrames
) -> tuple[GeometrySettings, Alignment | None]:
    """From opposite rays. `asked` is as the user wrote it. A direction that they do not tell stays `auto`."""
    if geometry.orbit_key:
        return geometry, None
    (found, scanner), selection = _opposite_rays(geometry, normalized), normalized.frames.selection
    if not geometry.feed_mm_per_turn and turns_about_a_row(normalized.view, len(normalized.survey.views)):
        log.warning(
            "The object moves up and down in the frames, and not sideways, as if the rotation axis lay along "
            "the rows. Check scan.rotation_axis."
        )
    stated = normalized.frames.raw.stated_axis_column
    if isinstance(found, str):
        return (
            _without_estimates(geometry, asked, found)
            if stated is None
            else _as_stated(geometry, stated, found)
        ), None
    _warn_of_misfit(geometry, found, scanner, selection)
    if geometry.axis_column is None and _is_off(found, scanner):
        log.info("geometry.axis_column is not given, and the detector's middle does not fit the data.")
        geometry = geometry.model_copy(update={"axis_column": "auto"})
    is_level = asked.tilt_deg != "auto" and _is_level(found, scanner)
    # A shift that all the views share has moved the scanner's axis, and is no part of the setting.
    unshifted = normalized.scanner(geometry.model_copy(update={"shifts_px": None}))
    shared = selection.stored_column(scanner.axis_column) - selection.stored_column(unshifted.axis_column)
    estimates = {
        "axis_column": round(selection.stored_column(found.axis_column) - shared, 3),
        "tilt_deg": 0.0 if is_level else round(found.tilt_deg, 3),
    }
    if stated not in (None, (normalized.frames.raw.shape[2] - 1) / 2) and geometry.axis_column == "auto":
        log.info("The scanner's file puts the axis at column %.2f.", stated)
    geometry = _with_estimates(geometry, estimates)
    if geometry.direction == "auto" and found.direction:
        direction = "reversed" if found.direction < 0 else "as-given"
        log.info("geometry.direction is %s: opposite rays match better that way.", direction)
        geometry = geometry.model_copy(update={"direction": direction})
    return geometry, found


def resolve_direction(scan: Scan, ranks: Communicator, *, was_asked: bool) -> tuple[str, Sharpness]:
    """For a direction that is still `auto`, by which way the slices are sharper."""
    found = Sharpness(1.0)
    if not scan.config.geometry.feed_mm_per_turn:
        scout = Scout.take(scan, ranks)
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
    return direction, found
