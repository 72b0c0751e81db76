"""Finds the unattenuated part of the frames, if there is one."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from cbct_mbir.physics.constants import SIGMA_PER_MEDIAN_DEVIATION
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

FEWEST_PIXELS = 12  # the fewest pixels of steady air; fewer may be a chance patch
MOST_PIXELS = 20_000  # more would add time, and no accuracy
MOSTLY = 2 / 3  # a pixel that is air in this share of the sampled views helps to follow the tube's output
PATCH_PIXELS = 16  # pixels averaged in a patch, so that a faint shadow stands out from the noise
PATCH_WINDOW = 2.5  # standard deviations of a patch, within which it agrees with the others
LEAST_PATCH_SPREAD = 1e-3  # a floor, for data without noise
AGREEING_SHARE = 0.2  # the least share of the patches that must agree; each side of the frame has more
# If the brightest part's slope would explain this share of the shadow's depth, that part is in the shadow
# too.
SLOPE_OF_A_SHADOW = 0.4


def robust_spread(values: Array) -> float:
    """The standard deviation, from the median absolute deviation, so that strays do not count."""
    return SIGMA_PER_MEDIAN_DEVIATION * float(np.median(np.abs(values - np.median(values))))


def smoothed(frames: Floats) -> Floats:
    """The frames with most of their noise averaged away."""
    return ndimage.uniform_filter(frames, _window(frames), mode="nearest")


def _window(frames: Floats) -> tuple[int, int, int]:
    return (1, 1, 9) if frames.shape[1] < 5 else (1, 5, 5)


def _is_plateau(frames: Floats, is_bright: Array) -> bool:
    """Whether the bright part is level, as air is. An object that fills the frame brightens to the side."""
    integrals = -np.log(np.maximum(frames.mean(axis=0, dtype=float), 1e-30))
    columns, both = is_bright.shape[1], is_bright[:, 1:] & is_bright[:, :-1]
    outward = -np.diff(integrals, axis=1) * np.sign(np.arange(1, columns) - columns / 2)
    slopes = outward.sum(axis=0, where=both)[both.any(axis=0)] / both.sum(axis=0)[both.any(axis=0)]
    if not slopes.size:
        return False
    depth = np.percentile(integrals, 95) - np.median(integrals[is_bright])
    slope_error = 3 * robust_spread(slopes) / math.sqrt(len(slopes))
    # A round object's shadow is a parabola: its depth is its slope at the side times a quarter of the width.
    return bool((np.median(slopes) - slope_error) * columns / 4 <= SLOPE_OF_A_SHADOW * depth)


@dataclass(frozen=True)
class AirPatches:
    """Places that are air in most views. A holder or a limb may cross any of them, but not all at once."""

    pixels: Array  # flat indices, as [patch, pixel]
    usual: Doubles  # each patch's signal, over the frame's air level
    spread: float  # a patch's relative standard deviation from view to view

    @classmethod
    def find(cls, frames: Floats, is_air: Array, levels: Doubles) -> "AirPatches":
        """Cut a mask of such places into patches, given some views and their rough air levels."""
        columns, rows = np.nonzero(is_air.T)  # patches run down the columns, since shadows move sideways
        pixels = rows * is_air.shape[1] + columns
        size = min(max(len(pixels) // 8, 1), PATCH_PIXELS)
        pixels = pixels[: len(pixels) // size * size].reshape(-1, size)[:: -(-len(pixels) // MOST_PIXELS)]
        signals = frames.reshape(len(frames), -1)[:, pixels].mean(axis=2, dtype=float)
        for _ in range(2):  # the levels are known better once the patches are
            usual = np.maximum(np.median(signals / levels[:, None], axis=0), 1e-30)
            levels = np.maximum(np.median(signals / usual, axis=1), 1e-30)
        spread = max(robust_spread(signals / usual / levels[:, None]), LEAST_PATCH_SPREAD)
        # The dimmest patches lie in the fringe of the shadow, so the level is that of the brighter ones.
        typical = np.median(usual[usual >= np.median(usual)] if np.ptp(usual) > 8 * spread else usual)
        return cls(pixels, usual / typical, spread)

    def level_in(self, frame: Floats) -> float:
        """The level on which the brightest group of patches agrees, since a shadow can only darken one.

        Returns NaN if too few agree, which means that something covers them all.
        """
        levels = frame.ravel()[self.pixels].mean(axis=1, dtype=float) / self.usual
        level = float(np.percentile(levels, 85, method="lower"))
        for _ in range(5):
            agreeing = np.abs(levels - level) <= PATCH_WINDOW * self.spread * abs(level)
            level = float(levels[agreeing].mean()) if agreeing.any() else level
        return level if agreeing.sum() >= AGREEING_SHARE * len(levels) else math.nan


@dataclass(frozen=True)
class Air:
    """The unattenuated part of the frames; or, where there is none, their brightest."""

    level: float
    noise: float  # one pixel's noise, relative to the level
    patches: AirPatches | None  # None if there is no steady air
    is_seen: bool  # whether air shows in most of the views, steady or not

    @classmethod
    def find(cls, frames: Floats) -> "Air":
        """Find the air in a few views that are spread over the scan."""
        smooth = smoothed(frames)
        tops = np.maximum(np.percentile(smooth, 98, axis=(1, 2), keepdims=True), 1e-30).astype(np.float32)
        relative, top = smooth / tops, float(np.median(tops))
        steps = (np.diff(frames, axis=2) / tops)[relative[..., 1:] > 0.9]
        noise = robust_spread(steps) / math.sqrt(2) if steps.size else 0.0
        is_bright = relative > 1 - (0.02 + 2 * noise)
        often = is_bright.mean(axis=0)
        mostly = ndimage.minimum_filter(often, _window(frames)[1:], mode="nearest") >= MOSTLY
        mostly = mostly if mostly.sum() >= FEWEST_PIXELS else often >= MOSTLY
        if mostly.sum() >= min(FEWEST_PIXELS, 2 * frames.shape[1] + 2) and _is_plateau(frames / tops, mostly):
            patches = AirPatches.find(frames, mostly, tops.ravel().astype(float))
            levels = [level for level in map(patches.level_in, frames) if level > 0]
            if levels:
                return cls(float(np.median(levels)), noise, patches, is_seen=True)
        is_seen = np.mean(
            [_is_plateau(frame[None], bright) for frame, bright in zip(frames, is_bright, strict=True)]
        )
        level = float(np.median(smooth[is_bright])) if is_bright.any() else top
        return cls(level, noise, None, is_seen=bool(is_seen > 1 / 2))
