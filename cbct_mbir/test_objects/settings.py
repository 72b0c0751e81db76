"""Measured curves and widths, in the form that a config holds them."""

import numpy as np

from cbct_mbir.runtime.arrays import Doubles
from cbct_mbir.test_objects.spot import SpotProfile

CURVE_POINTS = 80  # enough to follow a spot's side lobes, and few enough to read


def rounded(value: float) -> float:
    """Round to five digits, which is more than any of these measurements holds."""
    return float(f"{value:.5g}")


def curve_setting(frequency: Doubles, values: Doubles) -> dict[str, list[float]]:
    """A transfer function as the keys of a measured MTF."""
    step = len(frequency) // CURVE_POINTS + 1
    return {
        "frequency_per_mm": list(map(rounded, frequency[::step])),
        "values": np.round(values[::step], 4).tolist(),
    }


def spot_curve_setting(profile: SpotProfile) -> dict[str, list[float]]:
    """A spot's MTF as a setting. It ends in zero, so that no unknown higher frequency is restored."""
    setting = curve_setting(profile.frequency_per_mm, profile.transfer)
    setting["values"][-1] = 0.0
    return setting
