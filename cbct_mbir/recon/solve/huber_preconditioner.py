"""A preconditioner for the Huber penalty, whose curvature no filter describes.

That curvature is beta in flat regions and zero at edges, so a filter for beta leaves edges to sharpen over
hundreds of iterations. This one approximates only the data term as a convolution, keeps the penalty exact,
and roughly minimises their sum by ADMM, which needs no projections. ADMM's weight on the differences sweeps
from beta down and back, to cover every curvature in between.
"""

import math
from functools import partial
from itertools import pairwise

import numpy as np

from cbct_mbir.recon.solve.preconditioner import FilterPreconditioner, Preconditioner
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.array_ops import Halo, HaloBlock, Table
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.compiled import KERNELS, is_compiled_for

RELAXATION = np.float32(1.8)  # ADMM's usual over-relaxation, near its limit of 2
SOFTEST_SHARE = 0.15  # the sweep ends at this share of the penalty's curvature at the highest edge
# The sweep's lowest weight, as a share of `unit_beta`. Under a weaker penalty the gaps between views decide
# the step, and the convolution does not model those.
WEAKEST_TRUSTED = 0.02
NO_THRESHOLD = 1e9  # per mm
HALVINGS_AN_ITERATION, MOST_HALVINGS = 2, 12  # each halving costs two more pairs of transforms


def _admm_weights(softest: float, iteration: int) -> list[float]:
    """One sweep of ADMM's weights, as shares of beta: from 1 down towards `softest`, and back.

    Early iterations go less deep, since far from the minimum the model is poor.
    """
    weakest = max(softest, 0.5 ** min(iteration * HALVINGS_AN_ITERATION, MOST_HALVINGS))
    down = np.geomspace(1, weakest, math.ceil(-math.log2(weakest)) + 1).tolist()
    return [*down, *down[-2::-1]]


class HuberPreconditioner(Preconditioner):
    """Refines the direction from the `linear` preconditioner by a few steps of ADMM.

    `level` is the height of the highest edges, where the penalty's curvature is about beta times `threshold`
    / `level`.
    """

    def __init__(self, linear: FilterPreconditioner, threshold: float, level: float) -> None:
        super().__init__(linear.ops)
        self.linear, self.typical_curvature = linear, linear.typical_curvature
        # Near the rim the convolution is poor, and one edge there would shorten every step. So the penalty is
        # treated as quadratic there.
        self.thresholds = linear.ops.put(as_floats(np.where(linear.interior, threshold, NO_THRESHOLD)))
        trusted = WEAKEST_TRUSTED * linear.unit_beta / max(linear.beta, WEAKEST_TRUSTED * linear.unit_beta)
        self.softest = max(
            SOFTEST_SHARE * threshold / max(level, threshold), linear.finest_data_share, trusted
        )

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        return self.linear.apply(copy, gradient)

    def at(self, state: SolverState, spare: Floats, gradient: Floats) -> Floats:
        if not state.gradient_size:  # at the start, or after a failed step
            return super().at(state, spare, gradient)
        ops, scaling = self.ops, Table(self.linear.scaling)
        memories = self._memories(gradient)
        ops.map(np.multiply, gradient, scaling, out=spare)
        step = self.linear.invert(spare)
        for weight, following in pairwise(_admm_weights(self.softest, state.iterations)):
            ops.map(self._remember, Halo(step), *memories)
            ops.map(lambda _: np.float32(0), step, out=step)
            operands = (Halo(state.volume), Halo(step, adds_to_next=True), gradient, scaling, self.thresholds)
            ops.map(partial(self._add_right_side, weight, following), *operands, *memories)
            step = self.linear.invert(step, following)
        # Unlike the filter, a few steps of ADMM need not lead downhill.
        return step if ops.inner(gradient, self.linear.scale(step)) > 0 else super().at(state, step, gradient)

    def _memories(self, volume: Floats) -> list[Array]:
        """Allocate ADMM's state: for each axis, one sum of the split differences and their duals.

        The C++ kernel packs all the axes into one array.
        """
        if is_compiled_for(volume):
            return [np.zeros((len(volume), 4, *volume.shape[1:]), np.uint16)] * len(self.linear.axes)
        return [self.ops.zeros_like(volume) for _ in self.linear.axes]

    def _remember(self, step: HaloBlock, *memories: Array) -> None:
        for axis, memory in zip(self.linear.axes, memories, strict=True):
            if memory.dtype == np.uint16:
                _cpu.add_admm_moves(step.pairs(axis), memory, axis, float(RELAXATION), KERNELS[0])
                continue
            moves = np.diff(step.pairs(axis), axis=axis)
            moves *= RELAXATION
            memory[tuple(map(slice, moves.shape))] += moves

    def _add_right_side(
        self,
        weight: float,
        following: float,
        volume: HaloBlock,
        right_side: HaloBlock,
        gradient: Floats,
        scalings: Floats,
        thresholds: Floats,
        *memories: Array,
    ) -> None:
        """Add up the right-hand side of the next ADMM step, and update `memories`.

        It is the gradient plus the pull of the split differences and their duals. kernels/cpu/admm.h does the
        same.
        """
        beta, own = self.linear.beta, right_side.planes[right_side.own]
        own += gradient * scalings
        for axis, memory in zip(self.linear.axes, memories, strict=True):
            values, total = volume.pairs(axis), right_side.pairs(axis)
            if memory.dtype == np.uint16:
                numbers = (weight, following, beta, float(RELAXATION), KERNELS[0])
                _cpu.add_admm_pulls(values, scalings, thresholds, memory, total, axis, *numbers)
                continue
            at = -np.diff(values, axis=axis)
            pairs = tuple(map(slice, at.shape))
            scaling, wanted, threshold = scalings[pairs], memory[pairs], thresholds[pairs[:2]]
            pull, reach = np.clip(at, -threshold, threshold), scaling * np.float32(1 / weight)
            stiffness = reach * scaling
            moved = (at + scaling * wanted + stiffness * pull) / (1 + stiffness)
            dual = reach * (np.clip(moved, -threshold, threshold) - pull)
            split = wanted - dual
            dual *= np.float32(weight / following)
            wanted[...] = dual + (1 - RELAXATION) * split
            force = (np.float32(following * beta) * (split - dual)).swapaxes(0, axis)
            total.swapaxes(0, axis)[1:] += force
            total.swapaxes(0, axis)[:-1] -= force
