"""Gain and scintillator blur from the noise in air.

Blur removes variance but leaves the noise power at zero frequency, mean / gain, as it was. The rest of the
spectrum is the blur's. Differences of successive frames, each scaled to its own mean, leave neither the
fixed pattern nor the tube's drift.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize

from cbct_mbir.physics.blur import gaussian
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

TILES_2D, TILES_1D = (
    (32, 16, 8),
    (64, 32, 16),
)  # sides of the tiles whose spectra are averaged; the smaller are tried where the air is narrow
AIR_TOLERANCE = 0.05  # of the air level, which allows for drift and an uneven field
FEWEST_SAMPLES = 4000  # which gives the variance to a few percent
BORDER = 4  # pixels at a frame's edge, where light is lost
FINE = 256  # frequencies at which a model is drawn
READOUT_SHARE = 0.05  # of the power at zero, that may be readout noise when no dark frames say more


@dataclass(frozen=True, kw_only=True)
class NoiseEstimate:
    """The gain and blur that explain the noise in air, with the spectrum that they were fitted to."""

    photons_per_count: float
    blur_fwhm_pixels: tuple[float, float]  # down and across
    mean: float
    samples: int
    power: Doubles  # counts^2 a sample, in FFT order
    model: Doubles


def _air_differences(frames: Floats, air_level: float, size: tuple[int, int]) -> tuple[Array, float]:
    """[pair of tiles, row, column], scaled to the noise of one frame, and their mean signal."""
    count, rows, columns = frames.shape
    down, across = rows // size[0], columns // size[1]
    # Air is most often at the two sides, so the columns that fit no tile are dropped from the middle.
    left = (across + 1) // 2 * size[1]
    kept = np.concatenate([frames[..., :left], frames[..., columns - (across * size[1] - left) :]], axis=2)
    tiles = kept[:, : down * size[0]].reshape(count, down, size[0], across, size[1]).swapaxes(2, 3)
    means = tiles.mean(axis=(3, 4), dtype=float)
    is_air = np.abs(means / air_level - 1) < AIR_TOLERANCE
    pairs = is_air[1:] & is_air[:-1]
    if not pairs.any():
        return np.zeros((0, *size)), 0.0
    first, second = (
        tiles[part][pairs] / means[part][pairs][:, None, None] for part in (slice(-1), slice(1, None))
    )
    level = float(means[1:][pairs].mean())
    # A faint object shows as a tile that is uneven, or that changes more than most.
    unevenness, change = (first + second).var(axis=(1, 2)), (first - second).var(axis=(1, 2))
    usual = 2.5 * np.percentile(unevenness, 25), 2.5 * np.median(change)
    quiet = (unevenness <= usual[0] * (2 if first[0].size < 200 else 1)) & (change <= usual[1] * 2)
    return (first - second)[quiet] * level / np.sqrt(2), level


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
    """Whittle's likelihood, with the level solved for. Gives the misfit, width, model and power at zero."""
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
    best = optimize.minimize(
        misfit, start, method="Nelder-Mead", bounds=bounds, options={"xatol": 2e-3, "fatol": 1e-7}
    )
    return float(best.fun), float(best.x[0]), *model(best.x[0], best.x[1] ** 2)


def noise_from_scan(
    frames: Floats, air_level: float, *, readout_counts: float = 0.0, aspect: float = 1.0
) -> NoiseEstimate | None:
    """From successive frames in counts; None without enough noisy air. `aspect` is row over column pitch."""
    down, across = (BORDER if length >= 6 * BORDER else 0 for length in frames.shape[1:])
    frames = frames[:, down : frames.shape[1] - down, across : frames.shape[2] - across]
    _, rows, columns = frames.shape
    for side in TILES_1D if rows < 4 else TILES_2D:
        size = (rows // -(-rows // side), columns // -(-columns // side))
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
    doubt = np.exp((fits[0][0] - fits[1][0]) * differences.size / 8)
    width, model = float((fits[0][1] + doubt * fits[1][1]) / (1 + doubt)), fits[0][2]
    # A real scintillator is not Gaussian. A freer fit follows its spectrum down to zero frequency.
    at_zero = min((_fit(power, aspect, form, floor, 4.0) for form in (True, False)), key=lambda fit: fit[0])[
        3
    ]
    return NoiseEstimate(
        photons_per_count=level / at_zero,
        blur_fwhm_pixels=(width / aspect, width),
        mean=level,
        samples=differences.size,
        power=power,
        model=model,
    )


def readout_noise_counts(darks: Floats) -> float:
    """Offsets, of a pixel or of a whole frame, do not count."""
    differences = np.diff(darks.astype(float), axis=0)
    return float(np.sqrt(differences.var(axis=(1, 2)).mean() / 2))
