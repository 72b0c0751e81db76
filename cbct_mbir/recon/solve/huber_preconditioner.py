"""A search direction for the Huber penalty, whose curvature no filter describes.

That curvature is beta in flat regions and zero at edges, so a filter for beta leaves edges to sharpen over
hundreds of iterations. This takes only the data term as a convolution, keeps the penalty exact, and roughly
minimises the two by ADMM, which needs no projections. ADMM's own weight on the differences sweeps from beta
down and back, to reach every curvature between.
"""

import math
from itertools import pairwise

import numpy as np

from cbct_mbir.recon.solve.preconditioner import Preconditioner
from cbct_mbir.runtime.array_ops import fill
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import map_blocks

RELAXATION = np.float32(1.8)
SOFTEST_SHARE = 0.1
HALVINGS_AN_ITERATION, MOST_HALVINGS = 2, 12


def sweep(softest: float, iteration: int) -> list[float]:
    """ADMM's weights, over beta. They go deeper gradually, since far from the minimum the model is poor."""
    weakest = max(softest, 0.5 ** min(iteration * HALVINGS_AN_ITERATION, MOST_HALVINGS))
    down = np.geomspace(1, weakest, math.ceil(-math.log2(weakest)) + 1).tolist()
    return [*down, *down[-2::-1]]


class HuberPreconditioner:
    def __init__(self, filter: Preconditioner, threshold: float, level: float) -> None:
        """An edge as high as `level` keeps about threshold / level of beta's stiffness."""
        self.filter, self.threshold = filter, np.float32(threshold)
        self.softest = SOFTEST_SHARE * threshold / max(level, threshold)

    def apply(self, gradient: Floats, volume: Floats, iteration: int) -> Floats:
        """The step down from `volume`, negated."""

        def right_side(target: Floats) -> Floats:
            return fill(target, lambda part: gradient[part] * self.filter.scaling(part))

        memories = {axis: np.zeros_like(volume) for axis in range(3) if volume.shape[axis] > 1}
        step, spare = self.filter.invert(right_side(np.empty_like(volume))), np.empty_like(volume)
        for weight, following in pairwise(sweep(self.softest, iteration)):
            self._add_pulls(volume, step, memories, weight, following, right_side(spare))
            step, spare = self.filter.invert(spare, following), step
        return self.filter.scale(step)

    def _add_pulls(
        self,
        volume: Floats,
        step: Floats,
        memories: dict[int, Floats],
        weight: float,
        following: float,
        right_side: Floats,
    ) -> None:
        """ADMM's updates of the split differences and their duals, which `memories` hold in one sum."""
        threshold = self.threshold

        def work(part: slice) -> None:
            scalings = self.filter.scaling(part)
            for axis, memories_along in memories.items():
                rows = slice(part.start, part.stop + (axis == 0))
                at = -np.diff(volume[rows], axis=axis)
                pairs = tuple(map(slice, at.shape))
                scaling, memory = scalings[pairs], memories_along[part][pairs]
                wanted = memory + RELAXATION * np.diff(step[rows], axis=axis)
                pull, reach = np.clip(at, -threshold, threshold), scaling * np.float32(1 / weight)
                stiffness = reach * scaling
                moved = (at + scaling * wanted + stiffness * pull) / (1 + stiffness)
                dual = reach * (np.clip(moved, -threshold, threshold) - pull)
                split = wanted - dual
                dual *= np.float32(weight / following)
                memory[...] = dual + (1 - RELAXATION) * split
                force = (np.float32(following * self.filter.beta) * (split - dual)).swapaxes(0, axis)
                right_side[rows].swapaxes(0, axis)[1:] += force
                right_side[rows].swapaxes(0, axis)[:-1] -= force

        map_blocks(work, volume.shape, touches_next=True)
