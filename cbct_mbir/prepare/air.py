"""Finds the unattenuated part of the frames, and tells intensities from line integrals."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

FEWEST_PIXELS = 12  # of steady air; fewer may be a chance patch
MOST_PIXELS = 20_000  # more would add time, and no accuracy
MOSTLY = 2 / 3  # of the sampled views: a pixel that is air so often helps to follow the tube's output
PATCH_PIXELS = 16  # averaged, so that a faint shadow stands out from the noise
PATCH_WINDOW = 2.5  # standard deviations of a patch, within which it agrees with the others
LONGEST_PATH = 30.0  # no measurable line integral is longer


def robust_spread(values: Array) -> float:
    """The standard deviation, from the median absolute deviation, so that strays do not count."""
    return SIGMA_PER_MEDIAN_DEVIATION * float(np.median(np.abs(values - np.median(values))))


def check_kind(frames: Floats, values: str, name: str) -> None:
    """Air, at the sides, is the brightest part of an intensity image and zero in line integrals."""
    side = max(frames.shape[2] // 50, 1)
    sides = [frames[..., :side], frames[..., -side:]]
    low, high = np.percentile(frames, [2, 98])
    levels = [float(np.median(part)) for part in sides]
    if values == "intensity":
        zero_air = all(abs(level) < 0.03 * high for level in levels) or min(map(abs, levels)) < 1e-3 * high
        # A collimator's shadow is dark too, but inside it lies a plateau of air around a darker object.
        middle = np.median(frames[..., frames.shape[2] // 2])
        collimated = np.mean(frames > 0.97 * high) > 0.15 and middle < 0.95 * high
        if zero_air and high < LONGEST_PATH and not collimated:
            raise InputError(
                f"{name} looks like line integrals: near zero at the sides, and {high:.3g} at most. "
                "Set scan.values: line_integrals, or crop shaded edges with scan.columns."
            )
        return
    bright_air = any(
        level > 0.9 * high and robust_spread(part) < 0.03 * level
        for level, part in zip(levels, sides, strict=True)
    )
    if (
        high > LONGEST_PATH
        or (bright_air and low > 0.01 * high and low < 0.9 * high)
        or (bright_air and abs(high - 1) < 0.05)
    ):
        raise InputError(
            f"{name} looks like intensities: {max(levels):.4g} at the sides, where air is. Set "
            "scan.values: intensity."
        )


@dataclass(frozen=True)
class AirPatches:
    """Places that are air in most views. A holder or a limb may cross any of them, but not all at once."""

    pixels: Array  # flat indices, as [patch, pixel]
    usual: Doubles  # each patch's signal, over the frame's air level
    spread: float  # of a patch's signal from view to view, relative to the usual

    @classmethod
    def find(cls, frames: Floats, is_air: Array, levels: Doubles) -> "AirPatches":
        """From a mask of such places, and some views with their rough air levels."""
        columns, rows = np.nonzero(is_air.T)  # patches run down the columns, since shadows move sideways
        pixels = rows * is_air.shape[1] + columns
        size = min(max(len(pixels) // 8, 1), PATCH_PIXELS)
        pixels = pixels[: len(pixels) // size * size].reshape(-1, size)[:: -(-len(pixels) // MOST_PIXELS)]
        signals = frames.reshape(len(frames), -1)[:, pixels].mean(axis=2, dtype=float)
        for _ in range(2):  # the levels are known better once the patches are
            usual = np.maximum(np.median(signals / levels[:, None], axis=0), 1e-30)
            levels = np.maximum(np.median(signals / usual, axis=1), 1e-30)
        return cls(pixels, usual, max(robust_spread(signals / usual / levels[:, None]), 1e-4))

    def level_in(self, frame: Floats) -> float:
        """The level on which the brightest group of patches agrees, since a shadow can only darken one."""
        levels = frame.ravel()[self.pixels].mean(axis=1, dtype=float) / self.usual
        level = float(np.percentile(levels, 85, method="lower"))
        for _ in range(5):
            agreeing = np.abs(levels - level) <= PATCH_WINDOW * self.spread * abs(level)
            level = float(levels[agreeing].mean()) if agreeing.any() else level
        return level


@dataclass(frozen=True)
class Air:
    """The unattenuated part of the frames."""

    level: float
    noise: float  # of one pixel, relative to the level
    patches: AirPatches | None  # None if no pixel is air in every sampled view

    @classmethod
    def find(cls, frames: Floats) -> "Air":
        """From a few views spread over the scan."""
        size = (1, 1, 9) if frames.shape[1] < 5 else (1, 5, 5)
        smooth = ndimage.uniform_filter(frames, size, mode="nearest")
        tops = np.percentile(smooth, 98, axis=(1, 2), keepdims=True)
        relative = smooth / np.maximum(tops, 1e-30)
        bright = relative > 0.9
        steps = np.diff(frames, axis=2)[bright[..., 1:]]
        top = max(float(np.median(tops)), 1e-30)
        noise = robust_spread(steps) / np.sqrt(2) / top if steps.size else 0.0
        tolerance = 0.02 + 2 * noise
        how_often = ndimage.minimum_filter((relative > 1 - tolerance).mean(axis=0), size[1:], mode="nearest")
        always = how_often == 1
        if always.sum() < FEWEST_PIXELS:
            near = smooth[relative > 1 - tolerance]
            return cls(float(np.median(near)) if near.size else top, noise, None)
        pixels = np.flatnonzero(always)
        pixels = pixels[:: -(-len(pixels) // MOST_PIXELS)]
        patches = AirPatches.find(frames, how_often >= MOSTLY, np.maximum(tops.ravel(), 1e-30))
        return cls(float(np.median([_level_at(frame, pixels) for frame in frames])), noise, patches)


def _level_at(frame: Floats, pixels: Array) -> float:
    """A mean that strays do not move. A median would be stuck to whole counts."""
    values = frame.ravel()[pixels]
    middle = np.median(values)
    distance = np.abs(values - middle)
    return float(values[distance <= 5 * np.median(distance)].mean(dtype=float))
