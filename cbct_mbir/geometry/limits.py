"""Refuses geometry vectors in the wrong units or order, and orbits that the projector models poorly."""

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.orbits import rolls_deg
from cbct_mbir.geometry.poses import UP, Vectors, dot, length, unit
from cbct_mbir.runtime.arrays import Array

SHORTEST_MM, WIDEST_PIXEL_MM = 5.0, 20.0  # the least source-to-detector distance; the largest real pixel
LEAST_MAGNIFICATION, MOST_MAGNIFICATION = 0.1, 1000.0  # for matrices, where the pitch places the detector
PITCH_TOLERANCE = 0.03  # how far the pitch may differ between views, or from geometry.pixel_mm
MOST_SKEW_DEG = 5.0  # how far the rows may be from perpendicular to the columns
# A separable footprint takes a voxel's top and bottom as seen edge-on, and FDK filters along the rows.
MOST_ELEVATION_DEG = 15.0
MOST_DETECTOR_TURN_DEG = 30.0  # how far the detector may be from facing the source
MOST_ROLL_DEG, MOST_ROLL_WANDER_DEG = 45.0, 10.0
MOST_RADIUS_CHANGE = 0.25  # as a share of the median distance from the source to the axis
UNITS = {
    1e-3: "metres",
    1e-1: "centimetres",
    1 / 25.4: "inches",
    1e3: "micrometres",
}  # keyed by the length of 1 mm in that unit
ORDERS = {
    "vectors": "The order is source, detector centre, column step, row step, each as x y z",
    "matrices": "Each is 3 x 4, in order by rows, from (x, y, z, 1) in mm to (w column, w row, w)",
}


def _degrees(sine: Array) -> float:
    return float(np.degrees(np.arcsin(np.clip(np.abs(sine).max(), 0, 1))))


def _order_fault(vectors: Vectors) -> str:
    source, centre, column_step, row_step = vectors
    steps = np.array([length(column_step), length(row_step)])
    if not steps.all():
        return "a column or row step is zero"
    if np.median(steps.max(axis=0)) > np.median(length(centre - source)) / 4:
        return "the steps are about as long as the distances, so the four are not in order"
    if (skew := _degrees(dot(unit(column_step), unit(row_step)))) > MOST_SKEW_DEG:
        return f"the rows are {skew:.0f} degrees off square to the columns, so the numbers are not in order"
    if (np.ptp(steps, axis=1) > 2 * PITCH_TOLERANCE * np.median(steps, axis=1)).any():
        return "the pixels' size differs between views, so the numbers are not in order"
    if np.median(length(source)) < 1e-6 * np.median(length(centre)):
        return "the source is at the origin, so it and the detector centre are in the wrong order"
    return ""


def _unit_fault(vectors: Vectors, pitch_mm: tuple[float, float] | None, *, is_from_matrices: bool) -> str:
    distance = float(np.median(length(vectors.centre - vectors.source)))
    steps = np.median([length(vectors.row_step), length(vectors.column_step)], axis=1)
    ratios = steps / (pitch_mm or steps)
    if np.abs(ratios - 1).max() > PITCH_TOLERANCE:
        guesses = [
            name for size, name in UNITS.items() if np.allclose(ratios, size, rtol=PITCH_TOLERANCE, atol=0)
        ]
        guesses += ["pixels"] * np.allclose(steps, 1) + ["another unit, or for another binning"]
        return (
            f"the pixels are {steps[0]:.4g} by {steps[1]:.4g}, but geometry.pixel_mm is "
            f"{list(pitch_mm or ())}. Are they in {guesses[0]}?"
        )
    radius = float(np.median(length(vectors.source)))
    if is_from_matrices and not LEAST_MAGNIFICATION < distance / radius < MOST_MAGNIFICATION:
        guess, magnification = "metres" if distance > radius else "micrometres", distance / radius
        return f"the magnification is {magnification:.3g}, with the source at {radius:.3g}. Is it in {guess}?"
    if distance < SHORTEST_MM:
        return f"the detector is {distance:.3g} from the source. Are they in metres?"
    return (
        f"the pixels are {steps.max():.4g} wide. Are they in micrometres?"
        if steps.max() > WIDEST_PIXEL_MM
        else ""
    )


def _axis_fault(vectors: Vectors, shape: tuple[int, int]) -> str:
    # The central rays all make one angle with the rotation axis, so they vary least along it.
    looks = unit(vectors.centre - vectors.source)
    spreads, directions = np.linalg.eigh(np.cov(looks.T) if len(looks) > 2 else np.diag([1.0, 1.0, 0.0]))
    if spreads[1] > 1e-3 and (nearest := int(np.abs(directions[:, 0]).argmax())) != 2:
        return (
            f"the source turns about {'xy'[nearest]}, and the rotation axis must be z. Check the order of "
            "x, y and z"
        )
    if shape[0] > 1 and np.median(np.abs(rolls_deg(vectors))) > MOST_ROLL_DEG:
        return (
            "the columns step along the axis. Either the column and row steps are in the wrong order; or the "
            "axis lies along the frames' rows, which takes scan.rotation_axis: horizontal and the two swapped"
        )
    return ""


def _beyond_the_model(vectors: Vectors, shape: tuple[int, int]) -> str:
    source, rays, rolls = vectors.source, vectors.centre - vectors.source, rolls_deg(vectors)
    radii, inward = length(source[:, :2]), unit(-source * (1 - UP))
    if (elevation := _degrees(unit(rays)[:, 2])) > MOST_ELEVATION_DEG:
        return (
            f"the central ray is up to {elevation:.1f} degrees off square to the axis, as in laminography. "
            f"The limit is {MOST_ELEVATION_DEG:g} degrees"
        )
    if np.abs(radii - np.median(radii)).max() >= MOST_RADIUS_CHANGE * np.median(radii):
        return (
            f"the source is from {radii.min():.4g} to {radii.max():.4g} mm off the z axis, which it must "
            f"turn about. The limit is {MOST_RADIUS_CHANGE:.0%} either way"
        )
    if (
        turn := float(np.degrees(np.arccos(np.clip(dot(vectors.normal, inward).min(), -1, 1))))
    ) > MOST_DETECTOR_TURN_DEG:
        return (
            f"the detector is up to {turn:.0f} degrees off facing the source across the axis. The limit is "
            f"{MOST_DETECTOR_TURN_DEG:g} degrees"
        )
    if shape[0] > 1 and (wander := np.abs(rolls - np.median(rolls)).max()) > MOST_ROLL_WANDER_DEG:
        return (
            f"the detector turns by {wander:.0f} degrees in its plane. The limit is {MOST_ROLL_WANDER_DEG:g}"
        )
    columns = vectors.landings(source[:, None] * UP, shape)[:, 0, 1]
    if not -0.5 < np.median(columns) < shape[1] - 0.5:
        return (
            f"the z axis lands at column {np.median(columns):.0f}, off the detector. The origin must lie on "
            "the rotation axis, and the detector centre is the middle of the frames"
        )
    return ""


def check_vectors(
    vectors: Vectors, shape: tuple[int, int], pitch_mm: tuple[float, float] | None, key: str
) -> None:
    """Raise `InputError` if the vectors are in the wrong order or units, or beyond the projector's limits.

    `shape` is the frames' (rows, columns). `key` is the `geometry` setting that the vectors came from.
    """
    order = ORDERS[key.removesuffix("_mm")]
    if fault := _order_fault(vectors):
        raise InputError(f"In geometry.{key}, {fault}. {order}.")
    if fault := _unit_fault(vectors, pitch_mm, is_from_matrices=key != "vectors"):
        raise InputError(
            f"In geometry.{key}, {fault} The units must be mm, for the frames as they are stored."
        )
    if fault := _axis_fault(vectors, shape) or _beyond_the_model(vectors, shape):
        raise InputError(f"In geometry.{key}, {fault}.")


def check_motion(motion: Array, source_to_axis_mm: float) -> None:
    """Raise `InputError` if an object's poses, as [view, 6], take the orbit beyond the projector's limits."""
    order = "Each view has three shifts in mm, along x, y and z, and then three turns about them in degrees."
    shift, lean = length(motion[:, :3]).max(), length(motion[:, 3:5]).max()
    if shift >= (most := MOST_RADIUS_CHANGE * source_to_axis_mm):
        raise InputError(
            f"geometry.motion shifts the object by {shift:.4g} mm. The limit is {most:.4g}. {order}"
        )
    if lean > MOST_ROLL_WANDER_DEG:
        raise InputError(
            f"geometry.motion leans the object by {lean:.3g} degrees. The limit is {MOST_ROLL_WANDER_DEG:g}. "
            f"{order}"
        )
