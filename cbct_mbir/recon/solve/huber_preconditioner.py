"""A preconditioner for Huber's penalty, whose curvature no filter describes.

That curvature is beta in flat regions and near zero at edges, so a filter for beta leaves edges to sharpen
over hundreds of iterations. This one approximates only the data term as a convolution, gives each pair of
neighbours the curvature that it has at the present volume, and roughly minimises their sum by ADMM, which
needs no projections. ADMM's weight on the differences sweeps from beta down and back, to cover every
curvature in between.
"""

import math
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from cbct_mbir.recon.objective.huber import HuberPenalty, pair_means
from cbct_mbir.recon.solve.preconditioner import DIAGONAL_DAMPING, FilterPreconditioner, Preconditioner
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.array_ops import Halo, HaloBlock, Operand, Table
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.stencils import stencils_for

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


def _is_packed(memory: Array) -> bool:
    return memory.ndim == 4


class HuberPreconditioner(Preconditioner):
    """Refines the direction from the `linear` preconditioner by a few steps of ADMM.

    `level` is the height of the highest edges, where the penalty's curvature is about beta times `threshold`
    / `level`. `skin` marks the outer voxels of any metal. `floor` is the share of the filter's beta that is
    quadratic even at an edge.
    """

    def __init__(
        self,
        linear: FilterPreconditioner,
        threshold: float,
        level: float,
        skin: Array | None = None,
        floor: float = 0.0,
    ) -> None:
        super().__init__(linear.ops)
        self.linear, self.typical_curvature = linear, linear.typical_curvature
        self.threshold, self.skin, self.floor = threshold, skin, floor
        trusted = WEAKEST_TRUSTED * linear.unit_beta / max(linear.beta, WEAKEST_TRUSTED * linear.unit_beta)
        self.softest = max(
            SOFTEST_SHARE * threshold / max(level, threshold), linear.finest_data_share, trusted, floor
        )
        # Near the rim the convolution is poor, and one edge there would shorten every step. So the penalty is
        # treated as quadratic there.
        self.at_rim = linear.ops.put(as_floats(~linear.interior))

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        return self.linear.apply(copy, gradient)

    def at(self, state: SolverState, spare: Floats, gradient: Floats) -> Floats:
        if not state.gradient_size:  # at the start, or after a failed step
            return super().at(state, spare, gradient)
        ops, linear, penalty = self.ops, self.linear, self._penalty_at(state.volume)
        memories = self._memories(gradient)
        linear.scale(gradient)  # once for all the steps, and in place; it is undone below
        ops.map(lambda block: block, gradient, out=spare)
        step = linear.invert(spare)
        for weight, following in pairwise(_admm_weights(self.softest, state.iterations)):
            ops.map(self._remember, Halo(step), *memories)
            ops.map(lambda block: block, gradient, out=step)
            add_pulls = partial(self._add_pulls, weight, following)
            ops.map(add_pulls, Halo(step, adds_to_next=True), *memories, *penalty)
            step = linear.invert(step, following)
        if self.skin is not None:
            ops.map(self._add_in_metal, step, gradient, self.skin, Table(linear.scaling), *penalty)
        is_downhill = ops.inner(gradient, step) > 0  # unlike the filter's, ADMM's direction need not be
        ops.map(np.divide, gradient, Table(linear.scaling), out=gradient)
        return linear.scale(step) if is_downhill else super().at(state, step, gradient)

    def _penalty_at(self, volume: Floats) -> list[Operand]:
        """The operands of `_dual`: here, each voxel's stiffness against a step of the scaled volume."""

        def scaled(stiffness: Floats, at_rim: Floats, scaling: Floats) -> Floats:
            least = self.floor + (1 - self.floor) * np.maximum(stiffness, at_rim)
            return cast(Floats, least * scaling * scaling)

        stiffness = HuberPenalty(self.linear.beta, self.threshold, self.ops).stiffness(volume)
        self.ops.map(scaled, stiffness, self.at_rim, Table(self.linear.scaling), out=stiffness)
        return [Halo(stiffness)]

    def _dual(self, axis: int, weight: float, wanted: Floats, *penalty: Any) -> Floats:
        """The part of the `wanted` differences along an axis that the penalty refuses, at ADMM's `weight`."""
        stiffness = pair_means(penalty[0].pairs(axis), axis)
        return wanted * stiffness / (stiffness + np.float32(weight))

    def _add_in_metal(
        self, step: Floats, gradient: Floats, skin: Array, scaling: Floats, stiffness: HaloBlock
    ) -> None:
        """Add a damped Jacobi step in the skin of metal, where the convolution far overstates the data."""
        data, penalty = self.linear.diagonal_in_metal()
        diagonal = data * scaling * scaling + penalty * stiffness.planes[stiffness.own]
        step += skin.astype(np.float32) * (DIAGONAL_DAMPING / 255) * gradient / diagonal

    def _memories(self, volume: Floats) -> list[Array]:
        """Allocate ADMM's state: for each axis, one sum of the split differences and their duals.

        The compiled kernels pack all the axes into one array.
        """
        if stencils := stencils_for(volume):
            return [stencils.admm_memory(volume)]
        return [self.ops.zeros_like(volume) for _ in self.linear.axes]

    def _remember(self, step: HaloBlock, *memories: Array) -> None:
        if _is_packed(memories[0]) and (stencils := stencils_for(step.planes)):
            stencils.add_admm_moves(step.pairs(0), memories[0], float(RELAXATION))
            return
        for axis, memory in zip(self.linear.axes, memories, strict=True):
            moves = RELAXATION * np.diff(step.pairs(axis), axis=axis)
            memory[tuple(map(slice, moves.shape))] += moves

    def _add_pulls(self, weight: float, following: float, right_side: HaloBlock, *blocks: Any) -> None:
        """Add the pull of the split differences and their duals to the next step's right-hand side.

        `blocks` are each axis's memory, which is updated, and then the operands of `_dual`.
        kernels/cpu/admm.h and kernels/roughness.cu do the same.
        """
        beta, axes = self.linear.beta, self.linear.axes
        if _is_packed(blocks[0]) and (stencils := stencils_for(right_side.planes)):
            (memory, stiffness), numbers = blocks, ((weight, following), beta, float(RELAXATION))
            stencils.add_admm_pulls(stiffness.pairs(0), memory, right_side.pairs(0), *numbers)
            return
        penalty = blocks[len(axes) :]
        for axis, memory in zip(axes, blocks, strict=False):
            total = right_side.pairs(axis)
            wanted = memory[*(slice(length - (each == axis)) for each, length in enumerate(total.shape))]
            dual = self._dual(axis, weight, wanted, *penalty)
            split = wanted - dual
            dual *= np.float32(weight / following)
            wanted[...] = dual + (1 - RELAXATION) * split
            force = (np.float32(following * beta) * (split - dual)).swapaxes(0, axis)
            total.swapaxes(0, axis)[1:] += force
            total.swapaxes(0, axis)[:-1] -= force


class PerAxisPreconditioner(HuberPreconditioner):
    """The same for `PerAxisHuberPenalty`, which it keeps exact: a pair's curvature changes too abruptly."""

    def _penalty_at(self, volume: Floats) -> list[Operand]:
        return [Halo(volume), Table(self.linear.scaling), self.at_rim * NO_THRESHOLD + self.threshold]

    def _dual(self, axis: int, weight: float, wanted: Floats, *penalty: Any) -> Floats:
        volume, scalings, thresholds = penalty
        at, pairs = -np.diff(volume.pairs(axis), axis=axis), tuple(map(slice, wanted.shape))
        scaling, threshold = scalings[pairs], thresholds[pairs[:2]]
        pull, reach = np.clip(at, -threshold, threshold), scaling * np.float32(1 / weight)
        stiffness = reach * scaling
        moved = (at + scaling * wanted + stiffness * pull) / (1 + stiffness)
        return cast(Floats, reach * (np.clip(moved, -threshold, threshold) - pull))

    def _memories(self, volume: Floats) -> list[Array]:
        return [self.ops.zeros_like(volume) for _ in self.linear.axes]
