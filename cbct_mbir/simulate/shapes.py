"""Where a shape lies: which points are in it, and the exact length of rays through it."""

import numpy as np
from scipy import special

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.sourcelets import Sourcelet

WAVES = 96  # enough for their sum to be Gaussian, which `trabeculae.fill` relies on


def _to_unit(shape: Shape, z: Array, y: Array, x: Array) -> tuple[Array, Array, Array]:
    """Convert a displacement to the shape's own axes, scaled so that the shape spans -1 to 1."""
    cosine, sine = np.cos(np.radians(shape.angle_deg)), np.sin(np.radians(shape.angle_deg))
    height, depth, width = shape.size_mm
    return 2 * z / height, 2 * (y * cosine - x * sine) / depth, 2 * (x * cosine + y * sine) / width


def half_extent_mm(shape: Shape) -> tuple[float, float, float]:
    """Half the size of a shape's axis-aligned bounding box, as (z, y, x)."""
    cosine, sine = np.abs([np.cos(np.radians(shape.angle_deg)), np.sin(np.radians(shape.angle_deg))])
    height, depth, width = (size / 2 for size in shape.size_mm)
    combine = np.add if shape.shape == "box" else np.hypot
    return height, float(combine(width * sine, depth * cosine)), float(combine(width * cosine, depth * sine))


def _plates(shape: Shape, seed: tuple[int, int], z: Doubles, y: Doubles, x: Doubles) -> Array:
    """The mask of trabecular plates: where a sum of random waves is near zero. Any grid sees one pattern."""
    assert shape.trabeculae
    rng = np.random.default_rng(seed)
    waves = rng.standard_normal((3, WAVES))
    # A wave crosses zero twice a period.
    waves *= (
        np.pi / shape.trabeculae.spacing_mm * rng.uniform(0.8, 1.2, WAVES) / np.linalg.norm(waves, axis=0)
    )
    along_z, along_y, along_x = (
        np.exp(1j * np.outer(axis, wave)).astype(np.complex64)
        for axis, wave in zip((z, y, x), waves, strict=True)
    )
    along_z *= np.exp(2j * np.pi * rng.random(WAVES))
    field = np.stack([((along_y * layer) @ along_x.T).real for layer in along_z]) / np.sqrt(WAVES / 2)
    return np.asarray(np.abs(field) < np.sqrt(2) * special.erfinv(shape.trabeculae.fill))


def rasterise(shape: Shape, seed: tuple[int, int], grid: Grid) -> Floats:
    """The attenuation at each voxel's centre, as [z, y, x]."""
    z, y, x = (grid.centres_mm(axis) - shape.center_mm[axis] for axis in range(3))
    up, deep, wide = _to_unit(shape, z[:, None, None], y[:, None], x)
    across2 = np.maximum(deep**2, wide**2) if shape.shape == "box" else deep**2 + wide**2
    inside = across2 <= (1 - up**2 if shape.shape == "ellipsoid" else np.where(np.abs(up) <= 1, 1, -1))
    if shape.trabeculae:
        inside &= _plates(shape, seed, z, y, x)
    return np.asarray(inside * np.float32(shape.attenuation_per_mm))


def _within_slab(start: Array, step: Array) -> tuple[Array, Array]:
    """The interval of t in which start + t * step lies between -1 and 1."""
    step = np.where(step == 0, 1e-30, step)
    middle, half = -start / step, 1 / np.abs(step)
    return middle - half, middle + half


def _within_ball(starts: tuple[Array, ...], steps: tuple[Array, ...]) -> tuple[Array, Array]:
    speed2 = sum(step**2 for step in steps)
    middle = -sum(start * step for start, step in zip(starts, steps, strict=True)) / speed2
    half = np.sqrt(np.maximum(middle**2 - (sum(start**2 for start in starts) - 1) / speed2, 0))
    return middle - half, middle + half


def _run(mask: Array) -> slice:
    hits = np.flatnonzero(mask)
    return slice(hits[0], hits[-1] + 1) if hits.size else slice(0, 0)


def add_chords(
    total: Floats,
    shape: Shape,
    scanner: Scanner,
    angle_deg: float,
    up: Doubles,
    across: Doubles,
    spot: Sourcelet,
) -> None:
    """Add to `total` the shape's attenuation times the fraction of each ray that lies inside it.

    The rays run from the source, on a circular orbit, to the points [up, across] of the detector, in mm.
    The source is moved by the offsets of `spot`, and the points are measured from there.
    """
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    orbit, distance = scanner.source_to_axis_mm - spot.inward, scanner.source_to_detector_mm - spot.inward
    source = np.array([spot.up, spot.across * sine - orbit * cosine, spot.across * cosine + orbit * sine])
    source -= shape.center_mm
    z0, y0, x0 = _to_unit(shape, *source)
    dz, dy, dx = _to_unit(
        shape, up[:, None], across * sine + distance * cosine, across * cosine - distance * sine
    )
    if shape.shape == "box":
        (y_in, y_out), (x_in, x_out) = _within_slab(y0, dy), _within_slab(x0, dx)
        enter, leave = np.maximum(y_in, x_in), np.minimum(y_out, x_out)
    else:
        enter, leave = _within_ball((y0, x0), (dy, dx))
    columns = _run(leave > enter)
    if columns.start == columns.stop:
        return
    z_in, z_out = _within_slab(z0, dz)
    rows = _run((z_in < leave[columns].max()) & (z_out > enter[columns].min()))
    if shape.shape == "ellipsoid":
        enter, leave = _within_ball((y0, x0, z0), (dy[columns], dx[columns], dz[rows]))
    else:
        enter, leave = np.maximum(enter[columns], z_in[rows]), np.minimum(leave[columns], z_out[rows])
    total[rows, columns] += shape.attenuation_per_mm * np.maximum(leave - enter, 0)


def add_tilted_chords(total: Floats, shape: Shape, source: Doubles, rays: Doubles) -> None:
    """Like `add_chords`, for any source and `rays`, as [(x, y, z), row, column]. It tests every ray.

    `source` may have axes like those of `rays`.
    """
    starts = _to_unit(
        shape, *(each - centre for each, centre in zip(source[::-1], shape.center_mm, strict=True))
    )
    steps = _to_unit(shape, *rays[::-1])
    if shape.shape == "ellipsoid":
        parts = [_within_ball(starts, steps)]
    elif shape.shape == "cylinder":
        parts = [_within_slab(starts[0], steps[0]), _within_ball(starts[1:], steps[1:])]
    else:
        parts = list(map(_within_slab, starts, steps))
    enter, leave = zip(*parts, strict=True)
    total += shape.attenuation_per_mm * np.maximum(np.min(leave, axis=0) - np.max(enter, axis=0), 0)
