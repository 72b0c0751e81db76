"""Each pixel's gain error, from the part of the mean frame that no object explains.

The object's traces and its concentric features are taken off first. In a mean over a turn, whatever else is
real is the same on both sides of the axis, and gain errors are not. So the difference of the two sides tells
how much of what is left is theirs, at each place and scale.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import splu

from cbct_mbir.estimate.rings.concentric import FAINTEST_ERROR, ConcentricFit, spread_about_zero
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.geometry import Scanner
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
ABOVE_NOISE = 1.5  # gain errors are sought only if they raise the mean frame's spread by this factor


def high_pass(columns: int, period: float) -> Callable[[Array], Floats]:
    """A function that subtracts a smoothing spline from each row. It needs no padding, unlike a filter."""
    third = sparse.diags_array([-1.0, 3.0, -3.0, 1.0], offsets=range(4), shape=(columns - 3, columns))
    stiffness = (2 * np.sin(np.pi / period)) ** -6
    smoother = splu(sparse.csc_array(sparse.eye_array(columns) + stiffness * third.T @ third))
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
            np.square([*self._bands(self.detail(unit)), unit - self.detail(unit)]).mean(axis=(1, 2))
        )

    def _lopsided(self, rows: Floats) -> Floats:
        """Each pixel less its opposite, scaled so that independent errors keep their spread."""
        length = fft.next_fast_len(2 * rows.shape[1], real=True)
        shift = np.exp(-2j * np.pi * fft.rfftfreq(length) * 2 * self.scanner.axis_column)
        mirrored = fft.irfft(fft.rfft(rows, length).conj() * shift, length)[:, : rows.shape[1]]
        return as_floats((rows - mirrored) / np.sqrt(2))

    def _spread(self, rows: Floats) -> float:
        """The spread of the errors in these rows, taken between opposite pixels if there are any."""
        return spread_about_zero(self._lopsided(rows)[:, self.is_paired] if self.is_paired.any() else rows)

    def _excess(self, rows: Floats, noise: Floats) -> float:
        """The variance that the errors in these rows have beyond the noise."""
        whole, chance = self._spread(rows), self._spread(noise)
        return whole**2 - chance**2 if whole > max(ABOVE_NOISE * chance, FAINTEST_ERROR / 2) else 0.0

    def _lasting(self, quarters: Floats) -> Floats:
        """Each pixel's least high-pass magnitude over the scan's four quarters; zero if its sign changes."""
        finest = np.stack(list(map(self.filters[0], quarters)))
        return as_floats(np.maximum(np.maximum(finest.min(axis=0), -finest.max(axis=0)), 0))

    def are_seen(self, frame: MeanFrame) -> bool:
        """Whether the two sides differ by more than noise: all over, or at single pixels."""
        # With no sides to compare, only the finest detail is unlike an object's.
        detail, whole = (
            self.detail if self.is_paired.any() else self.filters[0],
            (frame.integrals, frame.noise, frame.quarters),
        )
        for mean, noise, quarters in (whole, [each.mean(axis=-2, keepdims=True) for each in whole]):
            rows, chance = detail(mean), detail(noise)
            stray = np.where(self.is_paired, self._lopsided(rows), self._lasting(quarters))
            least = STRAY_PIXEL**2 * np.maximum(_local_power(chance), FAINTEST_ERROR**2)
            if self._excess(rows, chance) or (stray**2 > least).any():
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
        return errors
