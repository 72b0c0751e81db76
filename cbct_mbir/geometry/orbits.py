"""Builds a `Scanner` from per-view vectors, matrices or shifts: its poses and its nearest circle or helix."""

from dataclasses import replace

import numpy as np
import scipy

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.poses import UP, Poses, Vectors, dot, length, unit
from cbct_mbir.geometry.scanner import Scanner
from cbct_mbir.runtime.arrays import Array, Doubles

# An orbit is a helix if the source rises, over the scan, by this share of the detector's height at the axis.
HELICAL_RISE = 0.5
WANDER_PIXELS = 4.0  # a median shift larger than this moves the axis, and the field of view with it


def counting_turns(degrees: Doubles) -> Doubles:
    """Unwrap angles that restart at each turn. Angles that do not then run one way are returned unchanged."""
    unwrapped = np.unwrap(degrees, period=360)
    steps = np.diff(unwrapped)
    return unwrapped if (steps >= 0).all() or (steps <= 0).all() else degrees


def rises_like_a_helix(scanner: Scanner) -> bool:
    """Whether the source rises far enough to count as a helix, rather than a circle that wanders."""
    low, high = scanner.source_heights_mm
    return (
        not scanner.is_fan_beam and high - low > HELICAL_RISE * scanner.shape[0] * scanner.pixel_at_axis_mm[0]
    )


def turned_shifts(shifts: Array, tilt_deg: float, pitch_mm: tuple[float, float]) -> Doubles:
    """Convert [rows, columns] shifts on a detector rolled by `tilt_deg` to shifts with the roll undone."""
    cosine, sine = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    return np.asarray((shifts * pitch_mm) @ [[cosine, sine], [-sine, cosine]] / pitch_mm)


def shifted(scanner: Scanner, pixels: Array) -> Scanner:
    """The scanner with each view's image displaced on the detector by its [rows, columns] in `pixels`."""
    usual = np.median(pixels, axis=0)
    rows, columns = (usual * (np.abs(usual) > WANDER_PIXELS)).tolist()
    nearest = replace(
        scanner, central_row=scanner.central_row + rows, axis_column=scanner.axis_column + columns
    )
    return nearest.with_vectors(scanner.vectors.shifted(pixels))


def arc_deg(degrees: Doubles) -> float:
    """The arc that these views take, with a step for each: 360 for a turn whose last view is no repeat."""
    turned = counting_turns(degrees)
    return float(np.ptp(turned) + np.median(np.abs(np.diff(turned)))) if len(turned) > 1 else 0.0


def stretched(degrees: Doubles, kept: slice, turn_deg: float) -> Doubles:
    """Scale the angles so that the `kept` views take an arc of `turn_deg`, from the first stated angle."""
    turned = counting_turns(degrees)
    if not (stated := arc_deg(turned[kept])):
        raise InputError("geometry.turn_deg needs views at more than one angle. Check geometry.angles_deg.")
    return np.asarray(turned[0] + (turned - turned[kept][0]) * turn_deg / stated)


def detector_turned(scanner: Scanner, *, slant_deg: float = 0.0, tilt_deg: float = 0.0) -> Scanner:
    """The scanner with its detector turned about the point where the central ray lands.

    A positive slant takes the last column away from the source. The tilt is signed as `rolls_deg`.
    """
    if not (slant_deg or tilt_deg):
        return scanner
    poses, (slant, tilt) = scanner.with_vectors(scanner.vectors).poses, np.radians([slant_deg, tilt_deg])
    assert poses
    source, anchor, across, down = np.moveaxis(poses.values, 1, 0)
    across = np.cos(slant) * across + np.sin(slant) * np.cross(across, down)
    across, down = np.cos(tilt) * across - np.sin(tilt) * down, np.cos(tilt) * down + np.sin(tilt) * across
    return replace(scanner, poses=Poses(np.stack([source, anchor, across, down], axis=1)))


def following(scanner: Scanner, motion: Array) -> Scanner:
    """The scanner as a moving object sees it.

    `motion` is the object's pose in each view: its shift along x, y and z in mm, after a turn about the
    origin whose rotation vector, in degrees, is the other three numbers.
    """
    back = scipy.spatial.transform.Rotation.from_rotvec(motion[:, 3:], degrees=True).inv()
    source, centre, column_step, row_step = before = scanner.vectors
    seen = Vectors(*map(back.apply, (source - motion[:, :3], centre - motion[:, :3], column_step, row_step)))
    # FDK weights each view by its share of the arc, which the motion changes.
    old, new = (vectors.source @ [1, 1j, 0] for vectors in (before, seen))
    angles = np.asarray(scanner.angles_deg) + np.angle(new / old, deg=True)
    return replace(scanner, angles_deg=tuple(angles.tolist())).with_vectors(seen)


def vectors_of_matrices(table: Array, shape: tuple[int, int], column_pitch_mm: float, key: str) -> Vectors:
    """Convert 3 x 4 projection matrices to vectors.

    A matrix has an arbitrary scale, so the column pitch sets the distance to the detector. The origin is
    taken to lie in front of the source.
    """
    matrices = np.reshape(table, (-1, 3, 4))
    sizes = np.prod(length(matrices[..., :3]), axis=1)
    if (np.abs(np.linalg.det(matrices[..., :3])) <= 1e-9 * sizes).any() or not matrices[:, 2, 3].all():
        raise InputError(
            f"{key} has a matrix with no source, or with the origin level with it. Each is 3 x 4, in order "
            "by rows, from (x, y, z, 1) in mm to (w column, w row, w)."
        )
    inverse = np.linalg.inv(matrices[..., :3])
    source = -(inverse @ matrices[..., 3:])[..., 0]
    scale = column_pitch_mm / length(inverse[..., 0]) * np.sign(matrices[:, 2, 3])
    rays = inverse * scale[:, None, None]
    return Vectors(
        source, source + rays @ [(shape[1] - 1) / 2, (shape[0] - 1) / 2, 1], rays[..., 0], rays[..., 1]
    )


def flips(vectors: Vectors) -> tuple[bool, bool]:
    """Whether the rows run upwards, and whether the columns run to the source's left."""
    rightward = np.cross(vectors.normal, UP)
    return bool(np.median(vectors.row_step[:, 2]) > 0), bool(
        np.median(dot(vectors.column_step, rightward)) < 0
    )


def rolls_deg(vectors: Vectors) -> Doubles:
    """The detector roll of each view: its turn in its own plane, signed as `tilt_deg`, ignoring any flip."""
    rightward = unit(np.cross(vectors.normal, UP))
    upward = np.cross(rightward, vectors.normal)
    along = dot(vectors.column_step, rightward)
    return np.asarray(
        np.degrees(np.arctan2(dot(vectors.column_step, upward) * np.copysign(1, along), np.abs(along)))
    )


def _on_the_axis(vectors: Vectors, rays: Doubles) -> Doubles:
    """The point on the rotation axis that each view's ray from the source passes nearest to, as [view, 3]."""
    level = rays * (1 - UP)
    return np.asarray(
        (vectors.source - rays * (dot(vectors.source, level) / dot(level, level))[:, None]) * UP
    )


def scanner_of_vectors(vectors: Vectors, shape: tuple[int, int]) -> Scanner:
    """Build a scanner from per-view vectors, by fitting the nearest circle or helix to them.

    Each of the circle's parameters is the median over the views. Its rows always run downwards.
    """
    source, centre, column_step, row_step = vectors
    pitch = float(np.median(length(row_step))), float(np.median(length(column_step)))
    radii, aimed = length(source[:, :2]), _on_the_axis(vectors, centre - source)
    magnification = float(
        np.median(dot(centre - source, vectors.normal) / dot(aimed - source, vectors.normal))
    )
    rows, columns = vectors.landings(aimed[:, None], shape)[:, 0].T
    rows = shape[0] - 1 - rows if flips(vectors)[0] else rows
    degrees = np.unwrap(np.degrees(np.arctan2(source[:, 0], -source[:, 1])), period=360)
    turned = degrees - (degrees.min() + degrees.max()) / 2
    (rise, height), *_ = np.linalg.lstsq(np.stack([turned, np.ones_like(turned)], axis=1), source[:, 2])
    is_helical = (
        shape[0] > 1 and abs(rise) * np.ptp(turned) > HELICAL_RISE * shape[0] * pitch[0] / magnification
    )
    height = height if is_helical else np.median(source[:, 2])
    steady_heights = height + rise * turned * is_helical
    above = (aimed[:, 2] - steady_heights) * magnification / pitch[0]
    return Scanner(
        source_to_axis_mm=float(np.median(radii)),
        source_to_detector_mm=float(np.median(radii)) * max(magnification, 1.0),
        shape=shape,
        pixel_mm=(pitch[0] / min(magnification, 1.0), pitch[1] / min(magnification, 1.0)),
        angles_deg=tuple(np.round(degrees, 9).tolist()),
        axis_column=float(np.median(columns)),
        central_row=float(np.median(rows + above)) if shape[0] > 1 else 0.0,
        height_mm=float(height) if shape[0] > 1 else 0.0,
        feed_mm=float(360 * rise) if is_helical else 0.0,
    ).with_vectors(vectors)
