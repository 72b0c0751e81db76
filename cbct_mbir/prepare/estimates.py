"""Settings that are left to the data: the alignment and the gain."""

import logging
from collections.abc import Callable

import numpy as np

from cbct_mbir.calibration.alignment import estimate_alignment
from cbct_mbir.calibration.noise import noise_from_scan
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.alignment import Alignment
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.prepare.selection import Selection
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.settings import Config, GeometrySettings

log = logging.getLogger(__name__)

AXIS_WARNING_PIXELS = 1.0  # an axis further off than this doubles edges visibly
NOISE_VIEWS, NOISE_PIXELS = 128, 1 << 23  # at most, in the sample for the gain
ASSUMED_AIR_PHOTONS = 1e5  # for data that are not in counts


def resolve_alignment(
    geometry: GeometrySettings,
    scanner_of: Callable[[GeometrySettings], Scanner],
    transmission: Callable[[int], Floats],
    selection: Selection,
) -> tuple[GeometrySettings, Alignment | None]:
    """Replaces each `auto`, and warns where a given value does not fit the data."""
    scanner = scanner_of(geometry)
    wanted = [key for key in ("axis_column", "tilt_deg", "direction") if getattr(geometry, key) == "auto"]
    found = estimate_alignment(
        transmission, scanner, None if geometry.tilt_deg == "auto" else geometry.tilt_deg
    )
    if found is None:
        if set(wanted) - {"direction"}:
            raise InputError(
                f"geometry.{wanted[0]} cannot be found from this scan: that takes half a turn or more of an "
                "object with some contrast. Give a number instead of auto."
            )
        direction = 0
    else:
        axis, direction = round(selection.stored_column(found.axis_column), 3), found.direction
        estimates = {"axis_column": axis, "tilt_deg": round(found.tilt_deg, 3)}
        for key in sorted(estimates.keys() & wanted):
            log.info("geometry.%s is estimated as %g.", key, estimates[key])
            geometry = geometry.model_copy(update={key: estimates[key]})
        is_off = found.beats_given_axis and abs(found.axis_column - scanner.axis_column) > AXIS_WARNING_PIXELS
        if is_off and "axis_column" not in wanted:
            given = selection.stored_column(scanner.axis_column)
            log.warning("geometry.axis_column is %g, but the data fit %.2f. Set that, or auto.", given, axis)
    if "direction" in wanted:
        if not direction:
            log.warning("The data do not tell the direction of rotation; the angles are taken as given.")
        return geometry.model_copy(update={"direction": "reversed" if direction < 0 else "as-given"}), found
    if direction < 0:
        fitting = "as-given" if geometry.direction == "reversed" else "reversed"
        step = -float(np.median(np.diff(scanner.angles_deg))) / selection.view_step
        log.warning(
            "The data fit the opposite direction of rotation, a step of %.4g degrees. Set "
            "geometry.direction: %s.",
            *(step, fitting),
        )
    return geometry, found


def noise_sample(frames: FrameReader, views: Array, *, thorough: bool = False) -> Floats:
    """Consecutive views, unbinned, in counts."""
    count = max(min(NOISE_VIEWS, NOISE_PIXELS // frames.stored(views[0]).size), 8) * (4 if thorough else 1)
    return np.stack([frames.counts(frames.stored(view)) for view in views[:count]])


def resolve_gain(
    config: Config, frames: FrameReader, views: Array, to_counts: float, level: float, needed: bool
) -> tuple[float, bool]:
    """Photons a count, and whether it was estimated here."""
    if config.system.photons_per_count or not needed:
        return config.system.photons_per_count or 1.0, False
    if found := noise_from_scan(noise_sample(frames, views), level):
        gain = float(f"{found.photons_per_count / to_counts:.4g}")
        log.info("system.photons_per_count is estimated as %g, from the noise in air.", gain)
        return gain, True
    gain = 1.0 if level * to_counts > 10 else ASSUMED_AIR_PHOTONS / (level * to_counts)
    log.info(
        "system.photons_per_count is not set, and there is too little noisy air to estimate it: taking %g.",
        gain,
    )
    return gain, False
