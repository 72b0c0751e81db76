"""The rotation axis, the detector's tilt and the direction of rotation, from the scan itself.

In the orbit's plane every ray is measured again from the other side, which fixes the axis and direction.
The mean of a full turn is its own mirror image about the axis, which fixes the tilt.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, optimize

from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

SMOOTHING = 1.2  # pixels; interpolating sharper or noisier data would favour certain positions
MOST_TILT_DEG = 6.0  # several times what a mounted panel has
# Opposite rays are interpolated between sampled views, so even large frames need 45 of them.
MOST_VIEWS, FEWEST_VIEWS, PIXEL_BUDGET = 180, 45, 1 << 26
MOST_VIEWS_IN_MEAN = 720  # enough that single views leave no trace in it
WORST_MISMATCH = 0.08  # of the sinogram's variance
CANDIDATES = 160  # places tried for the axis, before the best is refined


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """The axis, tilt and direction that fit a scan, with the evidence. Columns are of the frames in use."""

    axis_column: float
    tilt_deg: float
    direction: int  # 1: the angles fit as they are; -1: negated; 0: the data cannot tell
    beats_given_axis: bool
    columns: Doubles  # tried for the axis, with
    mismatch: Doubles  # [as given, negated] at each


class _OppositeRays:
    def __init__(self, band: Floats, scanner: Scanner) -> None:
        """`band` holds rows around the orbit's plane, for views at distinct, increasing angles."""
        self.band, self.scanner = band, scanner
        self.angles = np.array(scanner.angles_deg)
        self.wrapped = np.append(self.angles, self.angles[0] + 360)
        gaps = np.diff(self.wrapped)
        self.is_close = gaps < 2.5 * np.median(gaps)

    def sinogram(self, axis: float, tilt_deg: float) -> Array:
        """Along the line in which the orbit's plane meets the detector."""
        rows, columns = self.scanner.shape
        slope = np.tan(np.radians(tilt_deg)) * self.scanner.pixel_mm[1] / self.scanner.pixel_mm[0]
        row = np.clip(self.scanner.central_row + (np.arange(columns) - axis) * slope, 0, rows - 1)
        above, below = (self.band[:, index.astype(int), np.arange(columns)] for index in (row, np.ceil(row)))
        return np.asarray(above + (below - above) * (row % 1))

    def mismatch(
        self, sinogram: Array, axis: float, tilt_deg: float, direction: int, stride: int = 1
    ) -> float:
        reach = min(axis, self.scanner.shape[1] - 1 - axis) - 2
        offsets = np.arange(-int(reach / stride), int(reach / stride) + 1) * stride
        if len(offsets) < 5:
            return np.inf
        whole, part = int(axis // 1), axis % 1
        # Catmull-Rom, which smooths noise far less unevenly than linear interpolation.
        weights = (
            np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]).T
            @ part ** np.arange(4)
            / 2
        )
        own = np.asarray(
            sum(weight * sinogram[:, whole + offsets + tap - 1] for tap, weight in enumerate(weights))
        )
        across = offsets * self.scanner.pixel_mm[1] / np.cos(np.radians(tilt_deg))
        fan = np.degrees(np.arctan(across / self.scanner.source_to_detector_mm))
        opposite = (self.angles[:, None] + 180 - 2 * direction * fan - self.angles[0]) % 360 + self.angles[0]
        before = np.minimum(np.searchsorted(self.wrapped, opposite, "right") - 1, len(self.angles) - 1)
        share = (opposite - self.wrapped[before]) / np.diff(self.wrapped)[before]
        mirrored = np.arange(len(offsets))[::-1]
        other = own[before, mirrored] * (1 - share) + own[(before + 1) % len(own), mirrored] * share
        usable = self.is_close[before]
        if usable.sum() < max(len(offsets) // 2, 10):
            return np.inf
        # The allowance keeps plain air, which matches anywhere, from winning.
        allowance = 0.02 * sinogram.var() + 1e-12
        spread = own[usable].var()
        return float(
            (np.mean((own - other)[usable] ** 2) + allowance * np.exp(-spread / allowance))
            / (spread + allowance)
        )

    def best_axis(self, near: float, within: float, tilt_deg: float, direction: int) -> tuple[float, float]:
        sinogram = self.sinogram(near, tilt_deg)
        found = optimize.minimize_scalar(
            lambda axis: min(self.mismatch(sinogram, axis, tilt_deg, direction), 1e3),
            bounds=(near - within, near + within),
            options={"xatol": 2e-3},
        )
        return float(found.fun), float(found.x)


def _mirror_tilt(mean: Array, scanner: Scanner, axis: float) -> float:
    coefficients = ndimage.spline_filter(
        ndimage.gaussian_filter(mean, SMOOTHING, mode="nearest"), mode="nearest"
    )
    (rows, columns), (down, across) = scanner.shape, scanner.pixel_mm
    up = scanner.rows_mm[:: rows // 200 + 1, None]
    right = np.arange(1, min(axis, columns - 1 - axis), columns // 400 + 1) * across

    def places(axis: float, tilt_deg: float) -> Array:
        cosine, sine = np.cos(np.radians(tilt_deg)), np.sin(np.radians(tilt_deg))
        sides = np.array([1, -1])[:, None, None] * right
        return np.array(
            [
                scanner.central_row - (up * cosine - sides * sine) / down,
                axis + (sides * cosine + up * sine) / across,
            ]
        )

    def asymmetry(guess: Array, inside: Array) -> Array:
        values = ndimage.map_coordinates(coefficients, places(*guess), prefilter=False, mode="nearest")
        return np.asarray((values[0] - values[1])[inside] / (mean.std() + 1e-12))

    guess = np.array([axis, 0.0])
    for _ in range(3):  # which pixels have a mirror image depends on the tilt
        row, column = places(*guess)
        edge = min(4, rows // 4)
        inside = ((row >= edge) & (row <= rows - 1 - edge) & (column >= 4) & (column <= columns - 5)).all(
            axis=0
        )
        if inside.sum() < 8:
            break
        guess = optimize.least_squares(asymmetry, guess, args=(inside,), loss="soft_l1", f_scale=0.02).x
    return float(guess[1])


def _sample(scanner: Scanner, most: int) -> tuple[list[int], Scanner, Coverage]:
    """Views at distinct, increasing angles."""
    angles, views = np.unique(np.round(np.mod(scanner.angles_deg, 360), 4) % 360, return_index=True)
    step = -(-len(views) // most)
    sampled = replace(scanner, angles_deg=tuple(angles[::step]))
    return views[::step].tolist(), sampled, replace(sampled, axis_column=(scanner.shape[1] - 1) / 2).coverage


def _integrals(transmission: Floats) -> Array:
    return np.asarray(-np.log(np.maximum(transmission, 1e-3)))


def _mean_of_a_turn(transmission: Callable[[int], Floats], scanner: Scanner) -> Array:
    views, _, coverage = _sample(scanner, MOST_VIEWS_IN_MEAN)
    weighted = (
        weight * _integrals(transmission(view)) for view, weight in zip(views, coverage.radians, strict=True)
    )
    return np.asarray(sum(weighted))


def estimate_alignment(
    transmission: Callable[[int], Floats], scanner: Scanner, tilt_deg: float | None
) -> Alignment | None:
    """The tilt is estimated unless it is given. None if the scan does not determine the axis."""
    (rows, columns), (down, across) = scanner.shape, scanner.pixel_mm
    fit_tilt = tilt_deg is None and rows >= 8
    middle = 0 if scanner.is_fan_beam else round(scanner.central_row)
    if len(set(scanner.angles_deg)) < 8 or columns < 16 or not 0 <= middle < rows:
        return None
    views, sampled, coverage = _sample(
        scanner, min(max(PIXEL_BUDGET // (rows * columns), FEWEST_VIEWS), MOST_VIEWS)
    )
    half = (
        int(np.tan(np.radians(MOST_TILT_DEG if fit_tilt else abs(tilt_deg or 0))) * columns * across / down)
        + 5
    )
    near = slice(max(middle - half, 0), middle + half + 1)
    band = [
        ndimage.gaussian_filter(_integrals(transmission(view)[near]), SMOOTHING, mode="nearest")
        for view in views
    ]
    rays = _OppositeRays(np.array(band), sampled.select_rows(near))

    tilt, stride = tilt_deg or 0.0, columns // CANDIDATES + 1
    sinogram = rays.sinogram(scanner.axis_column, tilt)
    tried = np.arange(0.04 * columns, 0.96 * columns, stride)
    mismatch = np.array(
        [[rays.mismatch(sinogram, axis, tilt, sign, stride) for axis in tried] for sign in (1, -1)]
    )
    if not np.isfinite(mismatch).any() or sinogram.std() < 1e-4:
        return None
    starts = tried[mismatch.argmin(axis=1)]
    if fit_tilt and coverage.is_short:
        sign, start = (1, starts[0]) if mismatch[0].min() <= mismatch[1].min() else (-1, starts[1])
        bounds = (-MOST_TILT_DEG, MOST_TILT_DEG)
        tilt = float(
            optimize.minimize_scalar(lambda t: rays.best_axis(start, 2 * stride, t, sign)[0], bounds=bounds).x
        )
    elif fit_tilt:
        tilt = _mirror_tilt(
            _mean_of_a_turn(transmission, scanner), scanner, starts[mismatch.min(axis=1).argmin()]
        )
    given, negated = (
        rays.best_axis(start, 2 * stride, tilt, sign) for start, sign in zip(starts, (1, -1), strict=True)
    )
    (least, _), (most, _) = sorted((given, negated))
    direction = 0 if most < 1.6 * least + 2e-5 else 1 if given < negated else -1
    least, axis = negated if direction < 0 else given
    if least > WORST_MISMATCH:
        return None
    at_given = rays.mismatch(
        rays.sinogram(scanner.axis_column, tilt), scanner.axis_column, tilt, direction or 1
    )
    return Alignment(
        axis_column=axis,
        tilt_deg=tilt,
        direction=direction,
        beats_given_axis=bool(at_given > 1.3 * least + 2e-5),
        columns=tried,
        mismatch=mismatch,
    )
