"""Finds stretches of smooth edge in a slice, and fits the width of each.

The model is an error function across a parabola, fitted to the voxels as they are, since interpolating them
would add blur. A second step of the same width allows for a thin wall or a neighbouring layer.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import ndimage, special

from cbct_mbir.runtime.arrays import Array, Doubles, Floats

# Lengths are in voxels.
EDGE_SMOOTHING, STRAIGHT_OVER = 1.5, 5.0  # standard deviations: for the gradient, and for its agreement
SPACING = 12  # the least distance between the stretches that are tried
FIRST_REACH, LONGEST_REACH = 7.0, 36.0  # a patch's half-width across the edge
REACH_IN_WIDTHS = 2.0  # enough to take in both plateaus
LENGTH_IN_REACHES = 1.5  # a patch's half-length along the edge
SECOND_STEP_GAIN = 0.85  # a second step must cut the sum of squares to this share, which noise does not
WORST_EDGE_MISFIT = 0.2  # RMS misfit, over the step's height
TIGHTEST_BEND = 0.4  # width over radius; blur distorts a smaller disc's edge
STEEPEST_LEAN = 0.5  # sideways over upwards; the width of a flatter edge says little of the blur across
NOISE_CORRELATION = 2.0  # FDK's correlated noise widens a white-noise fit's error by this factor
ERF_SCALE = 2 * np.sqrt(np.log(2))  # makes the width a FWHM
BULGE_WIDTH = 1.4  # the FWHM with the variance of a parabola whose outer half lies a unit from its inner half
WAVINESS_DEGREE = 6  # of a polynomial that can follow a corner or two
BOX_WIDTH = 0.68  # the FWHM of a Gaussian with the variance of a box of unit length


@dataclass(frozen=True, kw_only=True)
class EdgeStretch:
    """One fitted piece of edge. Lengths are in voxels."""

    height: int  # which slice
    place: tuple[float, float]  # y, x
    width: float  # FWHM, as it would be if the edge ran along the axis
    error: float  # the width's standard error
    smear: float  # the FWHM of the blur that a corner or the gap between views may have added
    distance: Doubles  # each voxel's distance from the edge, rising towards the denser side
    response: Doubles  # each voxel's value, from 0 to 1 over the edge, less any second step


def _candidates(image: Floats, inside: Array, count: int) -> list[tuple[float, int, int, float]]:
    """The places where a strong gradient keeps its direction, as (strength, y, x, the normal's angle)."""
    gy, gx = (ndimage.gaussian_filter(image, EDGE_SMOOTHING, order) for order in ((1, 0), (0, 1)))
    doubled = (gx + 1j * gy) ** 2  # the same for both sides of a wall
    agreed = ndimage.gaussian_filter(doubled, STRAIGHT_OVER)
    agreement = np.abs(agreed) / (ndimage.gaussian_filter(np.abs(doubled), STRAIGHT_OVER) + 1e-30)
    strength = np.sqrt(np.abs(doubled)) * agreement**4 * inside
    found = []
    for _ in range(count):
        y, x = map(int, np.unravel_index(strength.argmax(), strength.shape))
        if strength[y, x] <= 0:
            break
        found.append((float(strength[y, x]), y, x, float(np.angle(agreed[y, x])) / 2))
        strength[max(y - SPACING, 0) : y + SPACING, max(x - SPACING, 0) : x + SPACING] = 0
    return found


class _Patch:
    """The voxels around a place, in the edge's own coordinates.

    A shape is (width, offset, slope, bend, shift between the bands), then the second step's distance if any.
    """

    def __init__(self, bands: Floats, inside: Array, y: int, x: int, angle: float, reach: float) -> None:
        length = LENGTH_IN_REACHES * reach
        side = int(np.hypot(reach, length)) + 1
        box = np.s_[max(y - side, 0) : y + side + 1, max(x - side, 0) : x + side + 1]
        rows, columns = np.nonzero(inside[box])
        turned = (columns + box[1].start - x + 1j * (rows + box[0].start - y)) * np.exp(-1j * angle)
        near = (np.abs(turned.real) <= reach) & (np.abs(turned.imag) <= length)
        values = bands[:, *box][:, rows[near], columns[near]].astype(float)
        values, bands = values / (values[:2].std() + 1e-30), bands[:2]
        self.values = values[:2].ravel()
        # The outer rows less the inner ones.
        self.bulge = np.tile(2 * (values[-1] - values[:2].mean(axis=0)) * (len(values) > 2), len(bands))
        self.across, self.along = (np.tile(part[near], len(bands)) for part in (turned.real, turned.imag))
        self.band = np.repeat(np.arange(len(bands)) - (len(bands) - 1) / 2, near.sum())
        self.reach, self.origin, self.angle, self.last_key = reach, x + 1j * y, angle, b""
        self.image = bands[0]

    def _across_parabola(self, shape: Array) -> tuple[Doubles, Doubles, Doubles]:
        """Each voxel's distance from the edge, the edge's slope beside it, and that slope's secant."""
        offset, slope, bend, shift = shape[1:5]
        beyond = self.across - offset - slope * self.along - bend * self.along**2 / 2 - shift * self.band
        local = slope + bend * self.along
        secant = np.sqrt(1 + local**2)
        return beyond / secant, local, secant

    def distance(self, shape: Array) -> Doubles:
        return self._across_parabola(shape)[0]

    def _face_length(self, shape: Array) -> int:
        """How much of this edge's tangent, across the whole slice, follows a step at least half as high."""
        along, normal = np.arange(-len(self.image), len(self.image) + 1), np.exp(1j * self.angle)
        line = self.origin + normal * (shape[1] + (shape[2] + 1j) * along)
        ahead, behind = (
            ndimage.map_coordinates(self.image, [side.imag, side.real], order=1)
            for side in (line + shape[0] * normal, line - shape[0] * normal)
        )
        steps = ndimage.gaussian_filter1d(ahead - behind, STRAIGHT_OVER)
        here = steps[len(self.image)]
        return int(np.sum(steps * here > here**2 / 2))

    def waviness(self, shape: Array) -> float:
        """The blur that the fit sees where the edge strays from its parabola, as it does at a corner."""
        moved, along = self.jacobian(shape)[:, 1], self.along / (LENGTH_IN_REACHES * self.reach)
        waves = np.polynomial.legendre.legvander(along, WAVINESS_DEGREE) * moved[:, None]
        amounts = np.linalg.lstsq(np.column_stack([waves, self.steps(shape)[0]]), self.residual(shape))[0]
        strays = np.linalg.norm(waves @ amounts[: waves.shape[1]]) / np.linalg.norm(moved)
        return float(np.sqrt(2) * ERF_SCALE * strays)

    def view_smear(self, shape: Array, sources: Array) -> float:
        """The blur that the gap between views may give this edge, unless it curves through that gap."""
        rays, length = (sources - self.origin) * np.exp(-1j * self.angle), LENGTH_IN_REACHES * self.reach
        sines = np.abs(rays.real - shape[2] * rays.imag) / (np.abs(rays) * np.hypot(1, shape[2]))
        half_gap = np.sort(sines)[:4].mean()  # a view on each side, and their opposites
        return float(BOX_WIDTH * self._face_length(shape) * max(half_gap - abs(shape[3]) * length, 0))

    def _solved(self, shape: Array) -> tuple[Doubles, Doubles, Doubles]:
        """The design matrix of `steps`, its Gram matrix and the amplitudes, cached for the last shape."""
        if (key := shape.tobytes()) != self.last_key:  # the Jacobian is asked for where the residual just was
            distance, columns = self.distance(shape), np.ones((len(shape) - 3, len(self.values)))
            for column, at in zip(columns[1:], (0, *shape[5:]), strict=True):
                column[:] = special.erf(ERF_SCALE / shape[0] * (distance - at)) / 2
            gram = columns @ columns.T
            gram.flat[:: len(gram) + 1] += 1e-9 * gram[0, 0]
            self.last_key, self.last = key, (columns.T, gram, np.linalg.solve(gram, columns @ self.values))
        return self.last

    def steps(self, shape: Array) -> tuple[Doubles, Doubles]:
        """The edge model's design matrix (a constant and an erf for each step), and its fitted amplitudes."""
        columns, _, heights = self._solved(shape)
        return columns, heights

    def residual(self, shape: Array) -> Doubles:
        return np.asarray(np.matmul(*self.steps(shape)) - self.values)

    def jacobian(self, shape: Array) -> Doubles:
        """The residual's derivatives with the heights solved for, by Golub and Pereyra's formula."""
        (columns, gram, heights), width = self._solved(shape), shape[0]
        (distance, local, secant), residual = self._across_parabola(shape), self.residual(shape)
        # The derivatives of the distance by the offset, the slope, the bend and the shift.
        turning = self.along + distance * local / secant
        moves = np.stack([np.ones_like(local), turning, self.along * (turning - self.along / 2), self.band])
        moves /= -secant
        model, overlaps = np.zeros((len(shape), len(local))), np.zeros((len(shape), len(heights)))
        for step, at in enumerate((0, *shape[5:]), 1):
            scaled = (distance - at) / width
            rise = ERF_SCALE / np.sqrt(np.pi) / width * np.exp(-((ERF_SCALE * scaled) ** 2))
            changes = np.vstack([-scaled, moves, *[np.full_like(rise, -1)] * (step == 2)]) * rise
            model[: len(changes)] += heights[step] * changes
            overlaps[: len(changes), step] = changes @ residual
        return np.asarray(model.T - columns @ np.linalg.solve(gram, (model @ columns + overlaps).T))

    def _fit_from(self, start: Array) -> "scipy.optimize.OptimizeResult":
        scale = [1, 1, 1 / self.reach, 1 / self.reach**2, 1, 1][: len(start)]
        return scipy.optimize.least_squares(
            self.residual,
            start,
            self.jacobian,
            method="lm",
            x_scale=scale,
            ftol=1e-4,
            max_nfev=25 * len(start),
        )

    def fit(self) -> "scipy.optimize.OptimizeResult":
        one = self._fit_from(np.array([self.reach / 2.5, 0, 0, 0, 0]))
        starts = [
            np.array([width, offset, *one.x[2:], at])
            for width in (abs(one.x[0]), self.reach / 2.5)
            for offset in (0, one.x[1])
            for at in np.linspace(-self.reach, self.reach, 10)
        ]
        two = self._fit_from(min(starts, key=lambda start: float(np.square(self.residual(start)).sum())))
        return two if two.cost < SECOND_STEP_GAIN * one.cost else one


def _stretch(
    patch: _Patch, fit: "scipy.optimize.OptimizeResult", band_voxels: float, height: int, sources: Array
) -> EdgeStretch | None:
    """The fitted stretch, or None unless it is a clear edge, nearly along the axis and within the patch."""
    shape = np.array([abs(fit.x[0]), *fit.x[1:]])
    (width, offset, _, bend, shift), (columns, heights) = shape[:5], patch.steps(shape)
    main = 1 + int(np.abs(heights[1:]).argmax())
    at, step = (0, *shape[5:])[main - 1], heights[main]
    misfit, lean = np.sqrt(2 * fit.cost / len(patch.values)), shift / band_voxels
    # How far the edge in the outer rows lies from that in the inner ones, as at the equator of a ball.
    bulge = np.linalg.lstsq(np.column_stack([patch.jacobian(shape)[:, 1], columns]), patch.bulge)[0][0]
    unleaning_squared = (width**2 - (BOX_WIDTH * shift) ** 2 - (BULGE_WIDTH * bulge) ** 2) / (1 + lean**2)
    if not (
        misfit < WORST_EDGE_MISFIT * min(abs(step), np.ptp(columns @ heights))
        and abs(offset + at) + width <= patch.reach
        and abs(bend) * width < TIGHTEST_BEND
        and abs(lean) + 4 * abs(bulge) / band_voxels < STEEPEST_LEAN  # at the outermost row
        and unleaning_squared > 0
    ):
        return None
    variance = np.linalg.pinv(fit.jac.T @ fit.jac, hermitian=True)[0, 0]
    rise = (patch.values - columns @ heights) / step + columns[:, main]
    return EdgeStretch(
        height=height,
        place=(patch.origin.imag, patch.origin.real),
        width=float(np.sqrt(unleaning_squared)),
        error=float(NOISE_CORRELATION * misfit * np.sqrt(max(variance, 0))),
        smear=float(np.hypot(patch.waviness(shape), patch.view_smear(shape, sources))),
        distance=np.sign(step) * (patch.distance(shape) - at),
        response=0.5 + np.sign(step) * rise,
    )


def fitted_edges(
    slices: Floats, inside: Array, sources: Array, band_voxels: float, count: int
) -> Iterator[EdgeStretch]:
    """Fit the `count` strongest edge stretches within the mask `inside`, and yield the good ones.

    `slices` are [height, band, y, x], and `sources` hold each view's source as x + iy, in their voxels.
    """
    candidates = [
        (*candidate, height)
        for height, bands in enumerate(slices)
        for candidate in _candidates(bands[:2].mean(axis=0), inside, count)
    ]
    for _, y, x, angle, height in sorted(candidates, reverse=True)[:count]:
        reach = FIRST_REACH
        while reach <= LONGEST_REACH:
            patch = _Patch(slices[height], inside, y, x, angle, reach)
            if len(patch.values) < 2 * reach**2:
                break
            fit = patch.fit()
            if (needed := REACH_IN_WIDTHS * abs(fit.x[0])) <= reach:
                if stretch := _stretch(patch, fit, band_voxels, height, sources):
                    yield stretch
                break
            reach = min(1.2 * needed, 2 * reach)
