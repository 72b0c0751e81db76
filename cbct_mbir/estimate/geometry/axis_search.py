"""Finds the rotation axis, the detector roll (`tilt_deg`) and the direction of rotation from the scan itself.

In the orbit's plane every ray is measured again from the other side, which fixes the axis and direction.
Where that plane shows too little, the mean of the rows that hold structure serves nearly as well. The mean of
a full turn is its own mirror image about the axis, which fixes the roll.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from scipy import ndimage

from cbct_mbir.estimate.geometry.opposite_rays import UNMATCHED, OppositeRays, standard_error
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

SMOOTHING = 1.2  # pixels; interpolating sharper or noisier data would favour certain positions
MOST_TILT_DEG = 6.0  # several times what a mounted panel has
# Opposite rays are interpolated between sampled views, so even large frames need 45 of them.
MOST_VIEWS, FEWEST_VIEWS, PIXEL_BUDGET = 180, 45, 1 << 26
MOST_VIEWS_IN_MEAN = 720  # enough that single views leave no trace in it
WORST_MISMATCH = 0.08  # the largest mismatch accepted, as a share of the sinogram's variance
DISTINCT_PIXELS = 3  # this far from the axis, opposite rays must match clearly worse
STRUCTURED_SHARE = 0.1  # a row with less than this share of the highest variance adds mostly noise
NO_CONTRAST = "the object has too little contrast, against the noise, where its two sides overlap"
NO_MATCH = (
    "opposite rays match at no column. Check geometry.angles_deg and scan.rotation_axis, and that the object "
    "kept still"
)
NO_OPPOSITES = "the views cover less than half a turn, so no ray is measured from both sides"
TOO_SMALL = "it has fewer than 8 angles or 16 columns"
ROBUST_SCALE = 0.02  # a share of the mean frame's spread; a larger asymmetry counts less than its square
CANDIDATES = 160  # places tried for the axis, before the best is refined


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """The axis, roll and direction that fit a scan, with the evidence. Columns are of the frames in use."""

    axis_column: float
    tilt_deg: float
    doubt: str = ""  # if there is one, the values are only the best guess
    direction: int = 0  # 1: the angles fit as they are; -1: negated; 0: the data cannot tell
    axis_error: float | None = None  # a standard error, where one is worked out
    tilt_error: float | None = None
    beats_given_axis: bool = False
    differences: Array = field(default_factory=lambda: np.zeros((1, 0)))  # of opposite rays, [view, offset]
    columns: Doubles = field(default_factory=lambda: np.zeros(0))  # the columns tried for the axis
    mismatch: Doubles = field(
        default_factory=lambda: np.zeros((2, 0))
    )  # [angles as given or negated, column]


class Tilt(NamedTuple):
    """A detector roll in degrees, and its standard error if that is known."""

    degrees: float
    error: float | None = None


def _tilt_error(fit: "scipy.optimize.OptimizeResult", inside: Array) -> float | None:
    """The roll's standard error in a fit of the axis and the roll to the pixels of a mask."""
    by_axis, by_tilt = fit.jac.T
    residuals, slopes = np.zeros((2, *inside.shape))
    residuals[inside] = fit.fun * (1 + (fit.fun / ROBUST_SCALE) ** 2) ** 0.25  # as the loss weighs them
    slopes[inside] = by_tilt - by_axis * (by_axis @ by_tilt) / (by_axis @ by_axis + 1e-300)
    error = standard_error(residuals, slopes)
    return error and error * math.sqrt(2 * math.sqrt(math.pi) * SMOOTHING)  # smoothing makes rows alike


def _mirror_tilt(mean: Array, scanner: Scanner, axis: float) -> Tilt:
    """The detector roll at which the mean frame of a full turn is most nearly its own mirror image."""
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

    guess, error = np.array([axis, 0.0]), None
    for _ in range(3):  # the roll decides which pixels have a mirror image
        row, column = places(*guess)
        edge = min(4, rows // 4)
        inside = ((row >= edge) & (row <= rows - 1 - edge) & (column >= 4) & (column <= columns - 5)).all(
            axis=0
        )
        if inside.sum() < 8:
            break
        fit = scipy.optimize.least_squares(
            asymmetry, guess, args=(inside,), loss="soft_l1", f_scale=ROBUST_SCALE
        )
        guess, error = fit.x, _tilt_error(fit, inside)
    return Tilt(float(guess[1]), error)


def _spread_views(scanner: Scanner, most: int) -> tuple[list[int], Scanner, Coverage]:
    """Choose views at distinct, increasing angles. Gives their indices, their scanner and its coverage."""
    angles, views = np.unique(np.round(np.mod(scanner.angles_deg, 360), 4) % 360, return_index=True)
    step = -(-len(views) // most)
    sampled = replace(scanner, angles_deg=tuple(angles[::step]))
    return views[::step].tolist(), sampled, replace(sampled, axis_column=(scanner.shape[1] - 1) / 2).coverage


def _integrals(transmission: Floats) -> Array:
    return np.asarray(-np.log(np.maximum(transmission, 1e-3)))


def _mean_of_a_turn(transmission: Callable[[int], Floats], scanner: Scanner) -> Array:
    views, _, coverage = _spread_views(scanner, MOST_VIEWS_IN_MEAN)
    weighted = (
        weight * _integrals(transmission(view)) for view, weight in zip(views, coverage.radians, strict=True)
    )
    return np.asarray(sum(weighted))


def _match(rays: OppositeRays, tilt_deg: float, fit_tilt: Callable[[float], Tilt] | None) -> Alignment:
    """The best axis and direction for these rays."""
    given_axis, columns = rays.scanner.axis_column, rays.scanner.shape[1]
    sinogram, stride = rays.sinogram(given_axis, tilt_deg), columns // CANDIDATES + 1
    if sinogram.std() < 1e-4:
        return Alignment(axis_column=given_axis, tilt_deg=tilt_deg, doubt=NO_CONTRAST)
    tried = np.arange(0.04 * columns, 0.96 * columns, stride)
    mismatch = np.array(
        [[rays.mismatch(sinogram, axis, tilt_deg, sign, stride) for axis in tried] for sign in (1, -1)]
    )
    if not np.isfinite(mismatch).any():
        return Alignment(axis_column=given_axis, tilt_deg=tilt_deg, doubt=NO_OPPOSITES)
    starts, better = tried[mismatch.argmin(axis=1)], int(mismatch.min(axis=1).argmin())
    tilt, tilt_error = fit_tilt(starts[better]) if fit_tilt else Tilt(tilt_deg)
    given, negated = (
        rays.best_axis(start, 2 * stride, tilt, sign) for start, sign in zip(starts, (1, -1), strict=True)
    )
    (least, _), (most, _) = sorted((given, negated))
    direction = 0 if most < 1.6 * least + 2e-5 else 1 if given < negated else -1
    least, axis = negated if direction < 0 else given

    def at(column: float) -> float:
        return rays.mismatch(rays.sinogram(column, tilt), column, tilt, direction or 1)

    is_distinct = min(at(axis - DISTINCT_PIXELS * stride), at(axis + DISTINCT_PIXELS * stride)) > 1.5 * least
    doubt = NO_CONTRAST if rays.is_lenient and not is_distinct else ""
    if least > WORST_MISMATCH:
        doubt = NO_CONTRAST if np.mean(np.diff(sinogram, axis=0) ** 2) > sinogram.var() else NO_MATCH
    differences, axis_error = (
        rays.differences(axis, tilt, direction or 1) if least < UNMATCHED else (np.zeros((1, 0)), None)
    )
    return Alignment(
        axis_column=axis,
        tilt_deg=tilt,
        doubt=doubt,
        direction=direction,
        differences=differences,
        axis_error=axis_error,
        tilt_error=tilt_error,
        beats_given_axis=bool(at(given_axis) > 1.3 * least + 2e-5),
        columns=tried,
        mismatch=mismatch,
    )


class _Search:
    """The sampled views of one scan, and the two sets of rays that can be matched in them."""

    def __init__(
        self, transmission: Callable[[int], Floats], scanner: Scanner, tilt_deg: float, *, fits_tilt: bool
    ) -> None:
        self.transmission, self.scanner, self.tilt_deg = transmission, scanner, tilt_deg
        most = min(max(PIXEL_BUDGET // math.prod(scanner.shape), FEWEST_VIEWS), MOST_VIEWS)
        self.views, self.sampled, self.coverage = _spread_views(scanner, most)
        self.fits_tilt = fits_tilt and scanner.shape[0] >= 8 and not self.coverage.is_short

    @cached_property
    def _mean(self) -> Array:
        return _mean_of_a_turn(self.transmission, self.scanner)

    @cached_property
    def _band(self) -> tuple[Array, Scanner]:
        scanner, (down, across) = self.scanner, self.scanner.pixel_mm
        slope = np.tan(np.radians(MOST_TILT_DEG if self.fits_tilt else abs(self.tilt_deg)))
        half = int(slope * scanner.shape[1] * across / down) + 5
        middle = 0 if scanner.is_fan_beam else round(scanner.central_row)
        near = slice(max(middle - half, 0), middle + half + 1)
        frames = (_integrals(self.transmission(view)[near]) for view in self.views)
        band = [ndimage.gaussian_filter(frame, SMOOTHING, mode="nearest") for frame in frames]
        return np.array(band), self.sampled.select_rows(near)

    def in_the_plane(self, *, is_lenient: bool) -> Alignment:
        if not (self.scanner.is_fan_beam or 0 <= round(self.scanner.central_row) < self.scanner.shape[0]):
            return Alignment(axis_column=self.scanner.axis_column, tilt_deg=self.tilt_deg, doubt=NO_CONTRAST)
        rays = OppositeRays(*self._band, is_lenient=is_lenient)

        def fit_tilt(axis: float) -> Tilt:
            return _mirror_tilt(self._mean, self.scanner, axis)

        return _match(rays, self.tilt_deg, fit_tilt if self.fits_tilt else None)

    @cached_property
    def _summed(self) -> tuple[Array, float]:
        """The mean of the rows that hold structure, as a band of one row, and its height in mm."""
        some = np.array(
            [_integrals(self.transmission(view)) for view in self.views[:: len(self.views) // 6 + 1]]
        )
        contrast = ndimage.gaussian_filter1d(some, SMOOTHING, axis=2).var(axis=2).mean(axis=0)
        rows = np.flatnonzero(contrast >= STRUCTURED_SHARE * contrast.max())
        lines = np.array([_integrals(self.transmission(view)[rows]).mean(axis=0) for view in self.views])
        height = float(np.average(self.scanner.rows_mm[rows], weights=contrast[rows] + 1e-30))
        return ndimage.gaussian_filter1d(lines, SMOOTHING, mode="nearest")[:, None], height

    def over_all_rows(self, *, is_lenient: bool) -> Alignment:
        (band, height), scanner = self._summed, self.scanner

        # A leaning axis lies further along the row at that height.
        def lean(tilt_deg: float) -> float:
            return float(height * np.tan(np.radians(tilt_deg)) / scanner.pixel_mm[1])

        line = replace(
            self.sampled,
            shape=(1, scanner.shape[1]),
            central_row=0.0,
            axis_column=scanner.axis_column + lean(self.tilt_deg),
        )
        found = _match(OppositeRays(band, line, is_lenient=is_lenient), 0.0, None)
        tilt, tilt_error = Tilt(self.tilt_deg)
        if self.fits_tilt and not found.doubt:
            tilt, tilt_error = _mirror_tilt(self._mean, scanner, found.axis_column)
        return replace(
            found,
            axis_column=found.axis_column - lean(tilt),
            tilt_deg=tilt,
            tilt_error=tilt_error,
            columns=found.columns - lean(tilt),
        )


def estimate_alignment(
    transmission: Callable[[int], Floats], scanner: Scanner, tilt_deg: float, *, fits_tilt: bool
) -> Alignment:
    """Estimate the alignment. The roll stays at `tilt_deg`, unless `fits_tilt` on a full turn."""
    if len(set(scanner.angles_deg)) < 8 or scanner.shape[1] < 16:
        return Alignment(axis_column=scanner.axis_column, tilt_deg=tilt_deg, doubt=TOO_SMALL)
    search = _Search(transmission, scanner, tilt_deg, fits_tilt=fits_tilt)
    ways = [search.in_the_plane] + [search.over_all_rows] * (not scanner.is_fan_beam)
    guesses = []
    for is_lenient in (False, True):
        for way in ways:
            if (found := way(is_lenient=is_lenient)).doubt:
                guesses.append(found)
                continue
            if not found.direction and way != ways[-1]:
                other = search.over_all_rows(is_lenient=is_lenient)
                found = found if other.doubt else replace(found, direction=other.direction)
            return found
    doubt = next((guess.doubt for guess in reversed(guesses) if guess.doubt != NO_CONTRAST), NO_CONTRAST)
    return replace(min(guesses, key=lambda guess: guess.mismatch.min(initial=np.inf)), doubt=doubt)


def turns_about_a_row(transmission: Callable[[int], Floats], views: int) -> bool:
    """Whether the rotation axis seems horizontal: row sums vary between views far more than column sums."""
    frames = np.array(
        [_integrals(transmission(view)) for view in np.unique(np.arange(8) * views // 8).tolist()]
    )
    if min(frames.shape[1:]) < 16:
        return False
    frames -= frames.mean(axis=(1, 2), keepdims=True)
    by_row, by_column = (ndimage.gaussian_filter1d(frames.mean(axis=axis), 2) for axis in (2, 1))
    # Matter moves only across the axis, and never along it.
    down, across = by_row.var(axis=0).mean(), by_column.var(axis=0).mean()
    return bool(down > 10 * across and down > 0.01 * by_row.var() and down > 1e-5 * frames.var())
