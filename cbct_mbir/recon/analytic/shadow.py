"""Samples the object's shadow in a few views, to judge its width and thickness."""

from collections.abc import Callable

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator

SHADOW_VIEWS = 24  # 15 degrees apart, which underestimates the widest shadow by less than 1%
BANDS = 16  # bands of rows, each averaged to reduce its noise
BLOCK = 8  # columns averaged, which also removes the ringing of deblurring
FAINT, NEGLIGIBLE = 0.01, 0.001  # shares of the longest path that air may show: in any block, and on average


def sample_profiles(scanner: Scanner, integrals: Callable[[slice], Floats], ranks: Communicator) -> Array:
    """Sample a few views' line integrals, as [view, band of rows, column]. Each rank reads only its own."""
    own = ranks.own_part(scanner.views)
    sampled = np.unique(np.linspace(0, scanner.views - 1, SHADOW_VIEWS).astype(int))
    bands = np.array_split(np.arange(scanner.shape[0]), min(scanner.shape[0], BANDS))
    frames = (integrals(slice(view, view + 1))[0] for view in sampled if own.start <= view < own.stop)
    averaged = [np.stack([frame[band].mean(axis=0) for band in bands]) for frame in frames]
    return np.array([profile for part in ranks.allgather(averaged) for profile in part])


def longest_path(profiles: Array) -> float:
    """The line integral through the object's thickest parts, ignoring outliers."""
    return float(np.percentile(profiles, 99))


def only_air_beyond(scanner: Scanner, profiles: Array, radius_mm: float) -> bool:
    """Whether rays further than this from the axis were measured, and show nothing above their noise."""
    offsets = np.array([scanner.ray_offset_mm(across) for across in scanner.columns_mm])
    sides = [profiles[..., sign * offsets > radius_mm][..., ::sign] for sign in (1, -1)]
    blocks = [
        side[..., i : i + BLOCK].mean(axis=2)
        for side in sides
        for i in range(0, side.shape[2] - BLOCK + 1, BLOCK)
    ]
    if not blocks:
        return False
    means = np.array(blocks)
    # Judged from the quietest blocks, so that an object in the others cannot pass for noise.
    noise = np.percentile(means.std(axis=1), 25)
    longest = longest_path(profiles)
    return bool(
        np.abs(means).max() <= FAINT * longest + 5 * min(noise, 2 * FAINT * longest)
        and abs(means.mean()) <= NEGLIGIBLE * longest + 3 * noise / np.sqrt(means.size)
    )
