"""Each pixel's gain error, from the part of the mean frame that no object explains.

The object's traces and its concentric features are taken off first. In a mean over a turn, whatever else is
real is the same on both sides of the axis, and gain errors are not. So the difference of the two sides tells
how much of what is left is theirs, at each place and scale.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy
from scipy import fft, ndimage

from cbct_mbir.estimate.measure.verdict import CERTAIN, credence
from cbct_mbir.estimate.rings.concentric import FAINTEST_ERROR, ConcentricFit, spread_about_zero
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

FEWEST_ROWS, FEWEST_COLUMNS = 8, 16  # the least size in which detail can be told from what is smooth
FEWEST_PAIRED = 48  # pixels that have an opposite; fewer tell too little of the errors
LONGEST_PERIOD = 40.0  # pixels; anything smoother draws shading and no ring, and is taken for the object
BAND_PERIODS = (4.0, 8.0, 16.0)  # periods in pixels that divide the bands, which are judged apart
NEIGHBOURHOOD = (5, 33)  # rows and columns, over which powers are compared
# A factor on the power that the difference of the sides shows. The comparison is noisy, and a ring that is
# left half removed does more harm than a little noise.
POWER_MARGIN = 2.5
BLOTCH_PIXELS = 5  # the widest blotch whose pixels are corrected one by one
STRAY_PIXEL = 7.0  # standard deviations, which no pixel of a large frame reaches by chance
QUIET_SHARE = 0.25  # of the pixels: those furthest from the object's edges, which tell the usual error
EDGE_REACH = (3, 7)  # rows and columns, over which an edge spoils the estimate
# The false error that an edge leaves, over its own detail. Its two sides fall differently on the pixels.
USUAL_LEAK, WORST_LEAK = 0.04, 0.5
ABOVE_NOISE = 1.5  # gain errors are sought only if they raise the mean frame's spread by this factor


def high_pass(columns: int, period: float) -> Callable[[Array], Floats]:
    """A function that subtracts a smoothing spline from each row. It needs no padding, unlike a filter."""
    third = scipy.sparse.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(columns - 3, columns))
    stiffness = (2 * np.sin(np.pi / period)) ** -6
    smoother = scipy.sparse.linalg.splu(
        scipy.sparse.csc_array(scipy.sparse.eye_array(columns) + stiffness * third.T @ third)
    )
    return lambda rows: as_floats(rows - smoother.solve(rows.T.astype(float)).T)


def _local_power(values: Floats) -> Array:
    return np.asarray(np.maximum(ndimage.uniform_filter(values.astype(float) ** 2, NEIGHBOURHOOD), 1e-20))


def _share(band: Floats, power: Array | float) -> Floats:
    """Wiener-filter a frequency band to keep its gain errors, whose expected power is `power`."""
    return as_floats(band * np.minimum(POWER_MARGIN * power / _local_power(band), 1))


class GainErrors:
    """Finds gain errors in a scanner's mean frames, as line integrals. A weak pixel's error is positive."""

    def __init__(self, scanner: Scanner, *, is_full_turn: bool) -> None:
        self.scanner, columns = scanner, scanner.shape[1]
        self.detail = high_pass(columns, LONGEST_PERIOD)
        self.filters = [high_pass(columns, period) for period in BAND_PERIODS]
        # Near a row's end the splines differ from those opposite, unless the row ends there too.
        short, long = sorted((scanner.axis_column, columns - 1 - scanner.axis_column))
        reach = short - min(long - short, LONGEST_PERIOD / 2)
        self.is_paired = (np.abs(np.arange(columns) - scanner.axis_column) <= reach) & is_full_turn
        self.is_paired &= self.is_paired.sum() * scanner.shape[0] >= FEWEST_PAIRED

    def _bands(self, rows: Floats) -> list[Floats]:
        bands = []
        for finer in self.filters:
            bands.append(finer(rows))
            rows = rows - bands[-1]
        return [*bands, rows]

    @cached_property
    def white_powers(self) -> Array:
        """The power of unit white noise in each frequency band, then in the smooth part below them all."""
        unit = np.eye(self.scanner.shape[1], dtype=np.float32)
        return np.asarray(
            np.square([*self._bands(self.detail(unit)), unit - self.detail(unit)]).sum(axis=1).mean(axis=1)
        )

    def _lopsided(self, rows: Floats) -> Floats:
        """Each pixel less its opposite, scaled so that independent errors keep their spread."""
        length = fft.next_fast_len(2 * rows.shape[1], real=True)
        shift = np.exp(-2j * np.pi * fft.rfftfreq(length) * 2 * self.scanner.axis_column)
        mirrored = fft.irfft(fft.rfft(rows, length).conj() * shift, length)[:, : rows.shape[1]]
        return as_floats((rows - mirrored) / np.sqrt(2))

    def _spread(self, rows: Floats, where: Array | None = None) -> float:
        """The spread of the errors in these rows, or in a mask, between opposite pixels if there are any."""
        if not self.is_paired.any():
            return spread_about_zero(rows if where is None else rows[where])
        return spread_about_zero(self._lopsided(rows)[(..., self.is_paired) if where is None else where])

    def _excess(self, rows: Floats, noise: Floats, where: Array | None = None) -> float:
        """The variance that the errors in these rows have beyond the noise."""
        whole, chance = self._spread(rows, where), self._spread(noise, where)
        return whole**2 - chance**2 if whole > max(ABOVE_NOISE * chance, FAINTEST_ERROR / 2) else 0.0

    def _lasting(self, quarters: Floats) -> Floats:
        """Each pixel's least high-pass magnitude over the scan's four quarters; zero if its sign changes."""
        finest = np.stack(list(map(self.filters[0], quarters)))
        return as_floats(np.maximum(np.maximum(finest.min(axis=0), -finest.max(axis=0)), 0))

    def _usual_error(self, mean: Floats, noise: Floats) -> float:
        """The RMS error of a pixel's gain, from the finest detail where the object has least of its own."""
        detail = self.detail(mean)
        busy = ndimage.uniform_filter(np.abs(detail - self.filters[1](detail)), EDGE_REACH)
        busy = ndimage.maximum_filter(busy, EDGE_REACH)
        # Pixels that have no noise, while others do, are clipped or filled in, and show no error.
        grain = ndimage.uniform_filter(np.abs(noise) * np.exp(-mean / 2), (1, EDGE_REACH[1]))
        is_noisy = grain >= np.median(grain) / 5
        if not (pool := is_noisy & (self.is_paired | ~self.is_paired.any())).any():
            return 0.0
        is_quiet = pool & (busy <= np.quantile(busy[pool], QUIET_SHARE))
        count = (
            2 if self.is_paired.any() else 1
        )  # with no sides to compare, only the finest is not the object's
        bands, noises = self._bands(detail)[:count], self._bands(self.detail(noise))[:count]
        power = sum(self._excess(band, chance, is_quiet) for band, chance in zip(bands, noises, strict=True))
        chance = math.hypot(
            *(self._spread(each, is_quiet) for each in noises), USUAL_LEAK * np.median(busy[is_quiet])
        )
        # Two spreads are compared, and about one in four of the pixels is independent in a band.
        lead = (
            math.log1p(power / (chance**2 + 1e-20))
            / 2
            * math.sqrt(is_quiet.sum() / 4)
            / SIGMA_PER_MEDIAN_DEVIATION
        )
        return credence(lead) * math.sqrt(power / self.white_powers[:count].sum())

    def _believed(self, errors: Floats, mean: Floats, noise: Floats) -> Floats:
        """The part of these errors that the object cannot have caused.

        A ring leaves no residual, so this rests on an assumption: gain errors do not know where the object's
        edges are. Those of the usual size, which the quiet parts show, count unless an edge could have made
        them. A larger one must stand well above the fine detail that is left around it.
        """
        columns = (
            each.mean(axis=0, keepdims=True) for each in (mean, noise)
        )  # whole columns may err together
        usual = max(self._usual_error(mean, noise), self._usual_error(*columns))
        around = self._envelope(self.detail, mean - errors, noise)
        common = np.clip(errors, -CERTAIN * usual, CERTAIN * usual)
        common *= usual**2 / (usual**2 + (USUAL_LEAK * around) ** 2 + 1e-20)
        return as_floats(
            common + credence(np.abs(errors) / self._own(mean, errors, noise)) * (errors - common)
        )

    def _envelope(self, finer: Callable[[Array], Floats], mean: Floats, noise: Floats) -> Floats:
        return as_floats(ndimage.maximum_filter(np.hypot(finer(mean), finer(noise)), EDGE_REACH))

    def _own(self, mean: Floats, errors: Floats, noise: Floats) -> Floats:
        """The size of error that the object could feign at each pixel.

        A sharp feature of a round object shows on the other side too. Where there is none, all detail counts.
        """
        fine, around = (
            self._envelope(finer, mean - errors, noise) for finer in (self.filters[1], self.detail)
        )
        opposite = np.rint(2 * self.scanner.axis_column - np.arange(mean.shape[1])) * self.is_paired
        near = [errors[:, np.clip(opposite.astype(int) + step, 0, mean.shape[1] - 1)] for step in (-1, 0, 1)]
        mirrored = np.maximum(np.max(near * np.sign(errors), axis=0), fine[:, opposite.astype(int)])
        other = np.minimum(np.where(self.is_paired, mirrored, np.inf), WORST_LEAK * around)
        return as_floats(np.maximum(other, fine) + FAINTEST_ERROR)

    def are_seen(self, frame: MeanFrame) -> bool:
        """Whether the mean frame hints at gain errors, so that the object's traces are worth working out."""
        whole = (frame.integrals, frame.noise, frame.quarters)
        for mean, noise, quarters in (whole, [each.mean(axis=-2, keepdims=True) for each in whole]):
            # Each pixel's error, if its opposite, or else its neighbours, are right.
            rough = mean - ndimage.median_filter(mean, (1, 2 * BLOTCH_PIXELS + 1), mode="nearest")
            lopsided = np.sqrt(2) * np.abs(self._lopsided(self.detail(mean)))
            stray = np.minimum(np.abs(rough), np.where(self.is_paired, lopsided, 3 * self._lasting(quarters)))
            is_stray = stray**2 > STRAY_PIXEL**2 * np.maximum(
                _local_power(self.detail(noise)), FAINTEST_ERROR**2
            )
            if (
                self._usual_error(mean, noise)
                or (is_stray & (stray > 2 * self._own(mean, rough * is_stray, noise))).any()
            ):
                return True
        return False

    def _usual_powers(self, bands: list[Floats], noises: list[Floats]) -> list[float]:
        """The errors' power in each band. With no sides to compare, it is at most that of white errors."""
        powers = list(map(self._excess, bands, noises))
        if self.is_paired.any():
            return powers
        return list(np.minimum(powers, powers[0] * self.white_powers[:-1] / self.white_powers[0]))

    def _in_band(self, band: Floats, noise: Floats, usual: float) -> Floats:
        """The gain errors in a frequency band. Their power is the local left-right asymmetry, or `usual`."""
        here = _local_power(self._lopsided(band) * self.is_paired) - ABOVE_NOISE**2 * _local_power(noise)
        return _share(band, np.maximum(here, usual))

    def _between_rows(self, mean: Floats, bands: list[Floats], noises: list[Floats]) -> Floats:
        """The gain errors that vary from row to row but slowly along a row. They cause stripes in z."""
        along = high_pass(len(mean), BAND_PERIODS[-1])
        # These errors are too few to measure, so they are scaled from the nearest band that can be measured.
        nearest = -1 if self.is_paired.any() else 0
        smooth, band, noise = (
            along(each.T).T for each in (mean - self.detail(mean), bands[nearest], noises[nearest])
        )
        return _share(
            smooth, self._excess(band, noise) * self.white_powers[-1] / self.white_powers[:-1][nearest]
        )

    def of(self, frame: MeanFrame, traces: Floats) -> Floats:
        """Each pixel's error, from a mean frame and the object's traces in it."""
        mean, noise = frame.integrals, frame.noise
        sharp = ndimage.maximum_filter1d(self._lasting(frame.quarters), BLOTCH_PIXELS)
        errors, left = ConcentricFit(self.scanner, self.detail, self._spread).split(
            self.detail(mean - traces), sharp
        )
        bands, noises = self._bands(left), self._bands(self.detail(noise))
        errors += sum(map(self._in_band, bands, noises, self._usual_powers(bands, noises)))
        if len(mean) >= FEWEST_ROWS:
            errors += self._between_rows(mean, bands, noises)
        return self._believed(errors, mean, noise)
