"""Gain and scintillator blur from the noise in air.

Blur removes variance but leaves the noise power at zero frequency, mean / gain, as it was. The rest of the
spectrum is the blur's. Differences of successive frames, each scaled to its own mean, leave neither the
fixed pattern nor the tube's drift.
"""

import logging
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import fft, ndimage

from cbct_mbir.physics.blur import gaussian
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

log = logging.getLogger(__name__)

# The tiles whose spectra are averaged, as rows and columns. The later are tried where the air is narrow.
TILES_2D = ((32, 32), (16, 16), (32, 8), (8, 8), (32, 4), (8, 4))
TILES_1D = ((4, 64), (4, 32), (4, 16), (4, 8))
SHADOW_MARGIN = 3  # pixels; nearer than this to a shadow, its blurred fringe passes for noise
LEAST_LAG = 0.02  # a smaller share of the frame before changes the gain by under 6%
AIR_TOLERANCE = 0.05  # a share of the air level, which allows for drift and an uneven field
FEWEST_SAMPLES = 4000  # enough to give the variance to a few percent
BORDER = 4  # pixels at a frame's edge, where light is lost
FINE = 256  # the number of frequencies at which a model is evaluated
READOUT_SHARE = 0.05  # the share of the power at zero frequency that may be unmeasured readout noise


@dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """The gain and blur that explain the noise in air, with the spectrum that they were fitted to."""

    photons_per_count: float
    blur_fwhm_pixels: tuple[float, float]  # down and across
    lag: float  # the share of each frame that the next one keeps
    mean: float
    samples: int
    power: Doubles  # the noise power in counts^2 per sample, in FFT order
    model: Doubles

    @property
    def gain_error(self) -> float:
        """The gain's relative standard error. Blur leaves fewer independent samples of the noise's power."""
        independent = self.samples * self.model.mean() ** 2 / np.mean(self.model**2)
        return float(np.sqrt(2 / independent))


def _air_differences(
    frames: Floats, air_level: float, size: tuple[int, int], apart: int = 1
) -> tuple[Array, float]:
    """The differences of tiles of air in frames this far `apart`, and the air's mean level.

    The differences are [pair of tiles, row, column], scaled to the noise of one frame. Pixels that are not
    air must be zero.
    """
    count, rows, columns = frames.shape
    down, across = rows // size[0], columns // size[1]
    # Air is most often at the two sides, so the columns that fit no tile are dropped from the middle.
    left = (across + 1) // 2 * size[1]
    kept = np.concatenate([frames[..., :left], frames[..., columns - (across * size[1] - left) :]], axis=2)
    tiles = kept[:, : down * size[0]].reshape(count, down, size[0], across, size[1]).swapaxes(2, 3)
    means = tiles.mean(axis=(3, 4), dtype=float)
    is_air = (np.abs(means / air_level - 1) < AIR_TOLERANCE) & tiles.all(axis=(3, 4))
    pairs = is_air[apart:] & is_air[:-apart]
    if not pairs.any():
        return np.zeros((0, *size)), 0.0
    first, second = (
        tiles[part][pairs] / means[part][pairs][:, None, None] for part in (slice(-apart), slice(apart, None))
    )
    level = float(means[apart:][pairs].mean())
    # A faint object shows as a tile that is uneven, or that changes more than most.
    unevenness, change = (first + second).var(axis=(1, 2)), (first - second).var(axis=(1, 2))
    usual = 2.5 * np.percentile(unevenness, 25), 2.5 * np.median(change)
    quiet = (unevenness <= usual[0] * (2 if first[0].size < 200 else 1)) & (change <= usual[1] * 2)
    return (first - second)[quiet] * level / np.sqrt(2), level


def _only_air(frames: Floats, air_level: float) -> Floats:
    """The frames with zeros in and around every shadow."""
    window = (1, 1, 5) if frames.shape[1] < 4 else (1, 5, 3)
    smooth = ndimage.uniform_filter(frames, window, mode="nearest")
    changes = np.diff(smooth, axis=0)[smooth[1:] > (1 - AIR_TOLERANCE) * air_level]
    noise = SIGMA_PER_MEDIAN_DEVIATION * float(np.median(np.abs(changes))) if changes.size else 0.0
    shadow = smooth < (1 - 2 * AIR_TOLERANCE) * air_level - 4 * noise
    reach = (1, *(2 * SHADOW_MARGIN + 1,) * 2)
    return np.where(
        ndimage.maximum_filter(shadow, reach), np.float32(0), np.maximum(frames, np.float32(1e-30))
    )


def _lag(frames: Floats, air_level: float, size: tuple[int, int], successive: Array) -> float:
    """The detector's lag: the share of each frame that the next keeps, so that the two differ less."""
    if len(frames) < 8 or (further := _air_differences(frames, air_level, size, 2)[0]).size < FEWEST_SAMPLES:
        return 0.0
    lag = float(np.mean(further**2) / np.mean(successive**2)) - 1
    return lag if max(LEAST_LAG, 12 / np.sqrt(further.size)) < lag < 0.8 else 0.0


def _expected(width: float, length: int, has_aperture: bool) -> Doubles:
    """The mean periodogram of `length` pixels along one axis, for unit power at zero frequency.

    A real panel blurs, integrates over the pixel and then samples, which folds frequencies back. Many
    simulations, the paper's among them, blur pixels that are already sampled.
    """
    frequency = fft.fftfreq(FINE)
    if has_aperture:
        folded = frequency + np.arange(-20, 21)[:, None]
        power = np.sum((gaussian(folded, width) * np.sinc(folded)) ** 2, axis=0)
    else:
        power = gaussian(frequency, width) ** 2
    lags = np.arange(length)
    covariance = fft.ifft(power).real[:length] * (1 - lags / length)
    return np.asarray(2 * fft.fft(covariance).real - covariance[0]) if length > 1 else np.ones(1)


def _fit(
    power: Doubles, aspect: float, has_aperture: bool, floor: float, most_share: float
) -> tuple[float, float, Doubles, float]:
    """Fit a spectrum by Whittle's likelihood. Gives the misfit, width, model and power at zero frequency."""
    measured = power.ravel()[1:]

    def model(width: float, share: float) -> tuple[Doubles, float]:
        shape = np.outer(
            _expected(width / aspect, power.shape[0], has_aperture),
            _expected(width, power.shape[1], has_aperture),
        )
        shape = np.maximum(shape, 1e-9) + share
        level = max(float(np.mean(measured)) - floor, 1e-3 * floor) / shape.mean()
        for _ in range(6):
            expected = level * shape.ravel()[1:] + floor
            weights = shape.ravel()[1:] / expected**2
            level = max(float(weights @ (measured - floor) / (weights @ shape.ravel()[1:])), level / 10)
        return level * shape + floor, level * (1 + share)

    def misfit(guess: Array) -> float:
        expected = model(guess[0], guess[1] ** 2)[0].ravel()[1:]
        return float(np.mean(np.log(expected) + measured / expected))

    start = min((np.array([width, 0.05]) for width in (0.3, 0.7, 1.2, 2, 3, 5)), key=misfit)
    bounds = ((0, max(power.shape) / 2), (0, np.sqrt(most_share)))
    best = scipy.optimize.minimize(
        misfit, start, method="Nelder-Mead", bounds=bounds, options={"xatol": 2e-3, "fatol": 1e-7}
    )
    return float(best.fun), float(best.x[0]), *model(best.x[0], best.x[1] ** 2)


def noise_from_scan(
    frames: Floats, air_level: float, *, readout_counts: float = 0.0, aspect: float = 1.0
) -> NoiseEstimate | None:
    """Fit the noise in successive frames of counts. None if there is too little noisy air.

    `aspect` is the row pitch over the column pitch.
    """
    down, across = (BORDER if length >= 6 * BORDER else 0 for length in frames.shape[1:])
    frames = _only_air(frames[:, down : frames.shape[1] - down, across : frames.shape[2] - across], air_level)
    _, rows, columns = frames.shape
    for height, width in TILES_1D if rows < 4 else TILES_2D:
        size = (rows // -(-rows // height), columns // -(-columns // width))
        differences, level = _air_differences(frames, air_level, size)
        if differences.size >= FEWEST_SAMPLES:
            break
    else:
        return None
    power = np.mean(np.abs(fft.fft2(differences)) ** 2, axis=0) / (size[0] * size[1])
    if np.median(differences.std(axis=(1, 2))) < 2e-5 * level or power.mean() <= readout_counts**2:
        return None
    floor = readout_counts**2
    fits = sorted(
        (_fit(power, aspect, form, floor, READOUT_SHARE) for form in (True, False)), key=lambda fit: fit[0]
    )
    # With a wide blur the two forms fit alike, their widths a few percent apart: weigh them by likelihood.
    odds = np.exp((fits[0][0] - fits[1][0]) * differences.size / 8)
    blur, model = float((fits[0][1] + odds * fits[1][1]) / (1 + odds)), fits[0][2]
    # A real scintillator is not Gaussian. A freer fit follows its spectrum down to zero frequency.
    at_zero = min((_fit(power, aspect, form, floor, 4.0) for form in (True, False)), key=lambda fit: fit[0])[
        3
    ]
    if lag := _lag(frames, air_level, size, differences):
        log.info(
            "The detector lags: each frame keeps %.0f%% of the one before. The gain allows for it.", 100 * lag
        )
    return NoiseEstimate(
        photons_per_count=level / at_zero * (1 - lag) ** 2 / (1 + lag),
        blur_fwhm_pixels=(blur / aspect, blur),
        lag=lag,
        mean=level,
        samples=differences.size,
        power=power,
        model=model,
    )


def readout_noise_counts(darks: Floats) -> float:
    """The readout noise of dark frames. Offsets, of a pixel or of a whole frame, do not count."""
    differences = np.diff(darks.astype(float), axis=0)
    return float(np.sqrt(differences.var(axis=(1, 2)).mean() / 2))
