"""Finds the unattenuated part of the frames, and tells intensities from line integrals."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.errors import InputError
from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Floats

FEWEST_PIXELS = 12  # of steady air; fewer may be a chance patch
MOST_PIXELS = 20_000  # more would add time, and no accuracy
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
class Air:
    """The unattenuated part of the frames."""

    level: float
    noise: float  # of one pixel, relative to the level
    pixels: Array | None  # flat indices of some that are air in every view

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
        always = ndimage.minimum_filter((relative > 1 - tolerance).all(axis=0), size[1:], mode="nearest")
        if always.sum() < FEWEST_PIXELS:
            near = smooth[relative > 1 - tolerance]
            return cls(float(np.median(near)) if near.size else top, noise, None)
        pixels = np.flatnonzero(always)
        pixels = pixels[:: -(-len(pixels) // MOST_PIXELS)]
        return cls(float(np.median([level_at(frame, pixels) for frame in frames])), noise, pixels)


def level_at(frame: Floats, pixels: Array) -> float:
    """A mean that strays do not move. A median would be stuck to whole counts."""
    values = frame.ravel()[pixels]
    middle = np.median(values)
    distance = np.abs(values - middle)
    return float(values[distance <= 5 * np.median(distance)].mean(dtype=float))
