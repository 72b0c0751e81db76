"""The stopping rule: estimates the image's distance from the minimiser by how its steps shrink."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.blocks import block_inner
from cbct_mbir.settings.reconstruction import FINE_TOLERANCE

FEWEST_STEPS = 4  # two windows of two steps: the fewest that give a rate
STEPS_TO_COME = 8  # assume at least this many more steps of the current size: early ones always shrink fast
SLOWDOWN_ALLOWANCE = 1.5  # steps shrink ever more slowly, so their rate so far underestimates the rest
PRECISION = 1e-7  # single precision's limit: no volume gets nearer than this to the minimum
# The tolerance, as a share of the image's noise. The estimate adds future steps as if they all went one way,
# and so is about four times the true error, which leaves about a tenth of the noise.
NOISE_SHARE = 0.45
COARSEST_TOLERANCE = 0.1  # for a volume that is little but noise

NoiseAt = Callable[[float], float]  # from beta to the standard deviation of a voxel, in 1/mm


@dataclass(frozen=True)
class WatchedVoxels:
    """The voxels on which convergence is judged: those of the output. The margins need not converge."""

    columns: Array  # a [y, x, 1] mask, on the same device as the volumes
    slices: slice
    count: int  # of these voxels, on all the ranks
    # The RMS of the whole image, if this is one slab. Relative to its own RMS, a slab of air would never
    # converge.
    image_rms: float | None = None

    def rms(self, volume: Floats, ops: ArrayOps) -> float:
        """The RMS of `volume` over the watched voxels."""

        def squares(block: Floats, columns: Array) -> list[float]:
            values = block[:, :, self.slices] * columns
            return [block_inner(values, values)]

        return math.sqrt(ops.sums(squares, volume, self.columns)[0] / self.count)


def tolerance_for(noise_per_mm: float, image_rms: float) -> float:
    """The tolerance at which the solve's remaining error is small beside this noise."""
    share = NOISE_SHARE * noise_per_mm / image_rms if image_rms else 0.0
    return float(f"{min(max(share, FINE_TOLERANCE), COARSEST_TOLERANCE):.2g}")


def has_stalled(steps: Sequence[float]) -> bool:
    """Whether even a fresh direction failed to lower the cost."""
    return len(steps) >= 2 and not any(steps[-2:])


def remaining_error(steps: Sequence[float]) -> float:
    """The sum of all the steps to come, if they go on shrinking as they have. Infinite if they do not.

    Steps are RMS changes of the image, relative to its own RMS.
    """
    if has_stalled(steps):  # a stall says nothing of the distance left, so use the steps before it
        moving = steps[: np.flatnonzero(steps).max(initial=-1) + 1]
        return (
            min(remaining_error(moving), STEPS_TO_COME * max(moving[-2:]) + PRECISION) if len(moving) else 0.0
        )
    if len(steps) < FEWEST_STEPS:
        return math.inf
    window = max(len(steps) // 4, 2)
    recent, earlier = sum(steps[-window:]), sum(steps[-2 * window : -window])
    if not 0 < recent < earlier:
        return math.inf
    shrink = recent / earlier
    return max(
        SLOWDOWN_ALLOWANCE * recent * shrink / (1 - shrink), STEPS_TO_COME * sum(steps[-2:]) / 2, PRECISION
    )
