"""Tells intensities from line integrals and from inverted frames, by where the air is."""

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.estimate.frames.air import robust_spread
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.settings import ScanSettings

LONGEST_PATH = 30.0  # no measurable line integral is longer


def _query(settings: ScanSettings, text: str, *, is_vouched: bool = False) -> None:
    """Refuse frames that look unlike the default. If the user has said what they hold, only warn."""
    if "values" not in settings.model_fields_set and not is_vouched:
        raise InputError(f"{text} If they are right as they are, state scan.values: {settings.values}.")
    warn("%s They are taken as stated.", text)


def _look(frames: Floats) -> tuple[list[Floats], list[float], float, float]:
    """The outermost columns of both sides, their levels, and the frames' darkest and brightest."""
    width = min(max(frames.shape[2] // 50, 3), frames.shape[2])
    sides = [frames[..., :width], frames[..., -width:]]
    low, high = np.percentile(frames, [2, 98])
    return sides, [float(np.median(side)) for side in sides], float(low), float(high)


def check_integrals(frames: Floats, settings: ScanSettings, name: str) -> None:
    """Refuse stated line integrals that cannot be such, and query those that look unlike them."""
    sides, levels, low, high = _look(frames)
    bright_air = any(
        level > 0.9 * high and robust_spread(side) < 0.03 * level
        for level, side in zip(levels, sides, strict=True)
    )
    if high > LONGEST_PATH and not bright_air and min(levels) < low + 0.1 * (high - low):
        raise InputError(
            f"{name} reaches {high:.4g}, which is too large for a line integral: the values have been "
            "scaled. Undo that, or give the intensities with scan.values: intensity."
        )
    if high > LONGEST_PATH or (bright_air and (0.01 * high < low < 0.9 * high or abs(high - 1) < 0.05)):
        text = (
            f"{name} looks like intensities: {max(levels):.4g} at the sides, where air is. Set "
            "scan.values: intensity."
        )
        if high > LONGEST_PATH:  # no photon would be left to work with
            raise InputError(text)
        _query(settings, text)


def check_not_integrals(frames: Floats, settings: ScanSettings, name: str) -> None:
    """Query intensities that are small, and zero at the sides."""
    _, levels, _, high = _look(frames)
    zero_air = all(abs(level) < 0.03 * high for level in levels) or min(map(abs, levels)) < 1e-3 * high
    # A collimator's shadow is dark too, but inside it lies a plateau of air around a darker object.
    middle = np.median(frames[..., frames.shape[2] // 2])
    is_collimated = np.mean(frames > 0.97 * high) > 0.15 and middle < 0.95 * high
    if zero_air and high < LONGEST_PATH and not is_collimated:
        _query(
            settings,
            f"{name} looks like line integrals: near zero at the sides, and {high:.3g} at most. "
            "Set scan.values: line_integrals, or crop shaded edges with scan.columns.",
        )


def check_not_inverted(frames: Floats, settings: ScanSettings, name: str) -> None:
    """Query intensities whose darkest part is a plateau at both sides, with a brighter object between."""
    means = np.abs(frames).mean(axis=(1, 2), keepdims=True)  # so that the tube's output does not matter
    frames = frames / np.maximum(means, np.float32(1e-30))
    sides, levels, low, high = _look(frames)
    contrast, noise = high - low, robust_spread(np.diff(sides[0], axis=0)) if len(frames) > 1 else 0.0
    # The flank of a bow-tie filter is dark too, but not level.
    is_dark_air = all(
        level < low + 0.1 * contrast and np.ptp(np.median(side, axis=(0, 1))) < 0.02 * contrast
        for level, side in zip(levels, sides, strict=True)
    )
    # Between a collimator's blades it is brightest beside them, and not in the middle.
    across = frames.mean(axis=(0, 1))
    is_bowl = np.mean(frames > 0.97 * high) > 0.15 and across[len(across) // 2] < 0.95 * across.max()
    if is_dark_air and not is_bowl and contrast > 0.05 * abs(high) + 8 * noise:
        advice = (
            "intensity" if settings.values == "inverted" else "inverted, or line_integrals if they are those"
        )
        _query(
            settings,
            f"{name} looks inverted: the object is brighter than the air beside it. Set scan.values: "
            f"{advice}. If the sides are only shaded, crop them with scan.columns.",
            is_vouched=bool(settings.air_level),  # which is of the intensity as it stands
        )
