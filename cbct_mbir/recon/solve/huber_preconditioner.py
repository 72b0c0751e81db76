"""A search direction for the Huber penalty, whose curvature no filter describes.

That curvature is beta in flat regions and zero at edges, so a filter for beta leaves edges to sharpen over
hundreds of iterations. This takes only the data term as a convolution, keeps the penalty exact, and roughly
minimises the two by ADMM, which needs no projections. ADMM's own weight on the differences sweeps from beta
down and back, to reach every curvature between.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from cbct_mbir.recon.solve.preconditioner import FilterPreconditioner, Preconditioner
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.array_ops import Halo, HaloBlock, Table
from cbct_mbir.runtime.arrays import Floats

RELAXATION = np.float32(1.8)  # ADMM's usual over-relaxation, near its limit of 2
SOFTEST_SHARE = 0.15  # the sweep ends at this share of the stiffness that the highest edge keeps
# Of the beta that halves the finest detail. Under a weaker penalty, the gaps between views decide the step,
# and the convolution knows nothing of those.
WEAKEST_TRUSTED = 0.02
HALVINGS_AN_ITERATION, MOST_HALVINGS = 2, 12  # each halving costs two more pairs of transforms


def _admm_weights(softest: float, iteration: int) -> list[float]:
    """ADMM's weights, over beta. They go deeper gradually, since far from the minimum the model is poor."""
    weakest = max(softest, 0.5 ** min(iteration * HALVINGS_AN_ITERATION, MOST_HALVINGS))
    down = np.geomspace(1, weakest, math.ceil(-math.log2(weakest)) + 1).tolist()
    return [*down, *down[-2::-1]]


class HuberPreconditioner(Preconditioner):
    """Refines `linear`. An edge as high as `level` keeps about `threshold` / `level` of beta's stiffness."""

    def __init__(self, linear: FilterPreconditioner, threshold: float, level: float) -> None:
        self.linear, self.ops, self.threshold = linear, linear.ops, np.float32(threshold)
        self.typical_curvature = linear.typical_curvature
        trusted = WEAKEST_TRUSTED * linear.unit_beta / max(linear.beta, WEAKEST_TRUSTED * linear.unit_beta)
        self.softest = max(SOFTEST_SHARE * threshold / max(level, threshold), trusted)

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        return self.linear.apply(copy, gradient)

    def refined(self, gradient: Floats, state: SolverState) -> Floats | None:
        ops, scaling = self.ops, Table(self.linear.scaling)

        def right_side(target: Floats) -> Floats:
            ops.map(np.multiply, gradient, scaling, out=target)
            return target

        memories = [ops.zeros_like(gradient) for _ in self.linear.axes]
        step, spare = self.linear.invert(right_side(ops.zeros_like(gradient))), ops.zeros_like(gradient)
        for weight, following in pairwise(_admm_weights(self.softest, state.iterations)):
            operands = (Halo(state.volume), Halo(step), Halo(right_side(spare), adds_to_next=True), scaling)
            ops.map(partial(self._add_pulls, weight, following), *operands, *memories)
            step, spare = self.linear.invert(spare, following), step
        # Unlike the filter, a few steps of ADMM need not lead downhill.
        return step if ops.inner(gradient, self.linear.scale(step)) > 0 else None

    def _add_pulls(
        self,
        weight: float,
        following: float,
        volume: HaloBlock,
        step: HaloBlock,
        right_side: HaloBlock,
        scalings: Floats,
        *memories: Floats,
    ) -> None:
        """ADMM's update of the split differences and their duals, which `memories` hold in one sum an
        axis.
        """
        threshold = self.threshold
        for axis, memories_along in zip(self.linear.axes, memories, strict=True):
            values, moves, total = (
                block.planes[block.own] if axis else block.with_next for block in (volume, step, right_side)
            )
            at = -np.diff(values, axis=axis)
            pairs = tuple(map(slice, at.shape))
            scaling, memory = scalings[pairs], memories_along[pairs]
            wanted = memory + RELAXATION * np.diff(moves, axis=axis)
            pull, reach = np.clip(at, -threshold, threshold), scaling * np.float32(1 / weight)
            stiffness = reach * scaling
            moved = (at + scaling * wanted + stiffness * pull) / (1 + stiffness)
            dual = reach * (np.clip(moved, -threshold, threshold) - pull)
            split = wanted - dual
            dual *= np.float32(weight / following)
            memory[...] = dual + (1 - RELAXATION) * split
            force = (np.float32(following * self.linear.beta) * (split - dual)).swapaxes(0, axis)
            total.swapaxes(0, axis)[1:] += force
            total.swapaxes(0, axis)[:-1] -= force
