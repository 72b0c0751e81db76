"""From vectors, matrices or shifts to a `Scanner`: the circle or helix that they follow, and their poses."""

from dataclasses import replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.poses import UP, Vectors, dot, length, unit
from cbct_mbir.geometry.scanner import Scanner
from cbct_mbir.runtime.arrays import Array, Doubles

# Of the detector's height at the axis. A source that rises less over the whole scan only wanders.
HELICAL_RISE = 0.5
WANDER_PIXELS = 4.0  # a larger shift that the views share moves the axis, and the field of view with it


def counting_turns(degrees: Doubles) -> Doubles:
    """Angles that start again at each turn, made to go on. Angles in any other order are left."""
    unwrapped = np.unwrap(degrees, period=360)
    steps = np.diff(unwrapped)
    return unwrapped if (steps >= 0).all() or (steps <= 0).all() else degrees


def rises_like_a_helix(scanner: Scanner) -> bool:
    """Whether its feed is too large to be taken for wander."""
    low, high = scanner.source_heights_mm
    return (
        not scanner.is_fan_beam and high - low > HELICAL_RISE * scanner.shape[0] * scanner.pixel_at_axis_mm[0]
    )


def turned_shifts(shifts: Array, tilt_deg: float, pitch_mm: tuple[float, float]) -> Doubles:
    """[rows, columns] on a detector with this tilt, as they are once it is undone."""
    cosine, sine = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
    return np.asarray((shifts * pitch_mm) @ [[cosine, sine], [-sine, cosine]] / pitch_mm)


def shifted(scanner: Scanner, pixels: Array) -> Scanner:
    """With each view's image off its place by these [rows, columns]."""
    usual = np.median(pixels, axis=0)
    rows, columns = (usual * (np.abs(usual) > WANDER_PIXELS)).tolist()
    nearest = replace(
        scanner, central_row=scanner.central_row + rows, axis_column=scanner.axis_column + columns
    )
    return nearest.with_vectors(scanner.vectors.shifted(pixels))


def vectors_of_matrices(table: Array, shape: tuple[int, int], column_pitch_mm: float, key: str) -> Vectors:
    """A matrix has any scale, so the pitch places the detector. The origin lies before the source."""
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
    """Each detector's turn in its own plane, as `tilt_deg` counts it, once any flip is undone."""
    rightward = unit(np.cross(vectors.normal, UP))
    upward = np.cross(rightward, vectors.normal)
    along = dot(vectors.column_step, rightward)
    return np.asarray(
        np.degrees(np.arctan2(dot(vectors.column_step, upward) * np.copysign(1, along), np.abs(along)))
    )


def _on_the_axis(vectors: Vectors, rays: Doubles) -> Doubles:
    """[view, 3]: the points of the axis that these rays from the source pass nearest to."""
    level = rays * (1 - UP)
    return np.asarray(
        (vectors.source - rays * (dot(vectors.source, level) / dot(level, level))[:, None]) * UP
    )


def scanner_of_vectors(vectors: Vectors, shape: tuple[int, int]) -> Scanner:
    """Each of the nearest circle's numbers is the median over the views. Its rows always run downwards."""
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
