"""Roughness penalties: beta times the sum, over pairs of first-order neighbours, of psi(their difference)."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from cbct_mbir.recon.objective.terms import Parabola, Penalty
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Halo, HaloBlock
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.blocks import block_inner, look_up
from cbct_mbir.runtime.stencils import stencils_for

METAL_PENALTY_SHARE = 0.03  # the share of beta that remains in the skin (the outer voxels) of metal
SKIN_PENALTY_SHARES = METAL_PENALTY_SHARE ** (np.arange(256) / 255)  # for each value of the skin


def _differences(block: HaloBlock) -> Iterator[Floats]:
    """Yield the differences between neighbouring voxels, along each axis in turn."""
    return (
        np.diff(block.pairs(axis), axis=axis) for axis in range(3) if not axis or block.planes.shape[axis] > 1
    )


class Roughness(Penalty):
    """A roughness penalty, for any potential psi that a subclass gives."""

    def __init__(self, beta: float, ops: ArrayOps = HOST, huber_threshold: float | None = None) -> None:
        """If psi is Huber's, pass its threshold: compiled kernels then do the work in one pass."""
        self.beta, self.ops, self.huber_threshold = beta, ops, huber_threshold

    @abstractmethod
    def influence(self, differences: Floats) -> Floats:
        """The derivative of psi."""

    @abstractmethod
    def bound(self, differences: Floats, changes: Floats) -> Parabola:
        """A parabola in t that touches the sum of psi(differences + t changes) at 0, and lies above it."""

    def add_to_block(self, block: HaloBlock, target: Floats) -> None:
        """Add the penalty's gradient in the block's own planes to `target`."""
        if self.huber_threshold and (stencils := stencils_for(target)):
            stencils.add_roughness(block.planes, block.own.start, target, self.beta, self.huber_threshold)
            return
        total = np.zeros_like(block.planes)
        pull = self.influence(np.diff(block.planes, axis=0))
        total[1:] += pull
        total[:-1] -= pull
        total = total[block.own]
        for axis in (1, 2):
            if total.shape[axis] > 1:
                pull = self.influence(np.diff(block.planes[block.own], axis=axis)).swapaxes(0, axis)
                total.swapaxes(0, axis)[1:] += pull
                total.swapaxes(0, axis)[:-1] -= pull
        total *= np.float32(self.beta)
        target += total

    def bound_in_block(self, step: float, block: HaloBlock, moving: HaloBlock) -> Parabola:
        """The `bound` over the block's own pairs of neighbours, at `step` along the direction `moving`."""
        if self.huber_threshold and (stencils := stencils_for(block.planes)):
            return Parabola(
                *stencils.roughness_along(block.planes, moving.planes, block.own, step, self.huber_threshold)
            )
        return Parabola.total(
            self.bound(at + np.float32(step) * change if step else at, change)
            for at, change in zip(_differences(block), _differences(moving), strict=True)
        )

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        self.ops.map(self.add_to_block, Halo(volume), gradient)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        def parabola(step: float) -> Parabola:
            totals = self.ops.sums(partial(self.bound_in_block, step), Halo(volume), Halo(direction))
            return Parabola(*(self.beta * total for total in totals))

        return parabola(0.0).moved if self.is_quadratic else parabola


class PerAxisHuberPenalty(Roughness):
    """Huber's psi, t^2 / 2 up to `threshold` (1/mm) and linear beyond, on the steps along each axis apart.

    It favours edges along the axes, and so draws slanted ones as stairs. `HuberPenalty` does not.
    """

    is_quadratic = False

    def __init__(self, beta: float, threshold: float, ops: ArrayOps = HOST) -> None:
        super().__init__(beta, ops, threshold)
        self.threshold = threshold

    def influence(self, differences: Floats) -> Floats:
        return np.clip(differences, -self.threshold, self.threshold)

    def bound(self, differences: Floats, changes: Floats) -> Parabola:
        pull = self.influence(differences)
        # Huber's curvature, psi'(t) / t, gives a parabola that lies above psi.
        curvature = self.threshold * block_inner(
            changes, changes / np.maximum(np.abs(differences), self.threshold)
        )
        return Parabola(block_inner(pull, differences - pull / 2), block_inner(pull, changes), curvature)


class QuadraticPenalty(Roughness):
    """Equation 11: psi(t) = t^2 / 2, so the penalty is beta x^T R x / 2, with R the graph Laplacian."""

    is_quadratic = True

    def __init__(self, beta: float, ops: ArrayOps = HOST) -> None:
        super().__init__(beta, ops, huber_threshold=math.inf)

    def influence(self, differences: Floats) -> Floats:
        return differences

    def bound(self, differences: Floats, changes: Floats) -> Parabola:
        return Parabola(
            block_inner(differences, differences) / 2,
            block_inner(differences, changes),
            block_inner(changes, changes),
        )


class MetalRelief(Penalty):
    """Cancels most of the quadratic penalty in the `skin` of metal: its outer voxels, marked from 0 to 255.

    A step of many times the tissue's attenuation would otherwise ring, and leave a black rim. The sum of the
    two penalties is still convex.
    """

    def __init__(self, beta: float, skin: Array, ops: ArrayOps = HOST) -> None:
        self.ops = ops
        self.skin = Halo(skin)
        self.relief = ops.put(as_floats(beta * (SKIN_PENALTY_SHARES - 1)))

    def _weights(self, skin: Array, axis: int) -> Floats:
        """The weight of each pair of neighbours along this axis: negative in the skin, and zero elsewhere."""
        along = skin.swapaxes(0, axis)
        return look_up(np.maximum(along[1:], along[:-1]), self.relief).swapaxes(0, axis)

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        def add(block: HaloBlock, around: HaloBlock, target: Floats) -> None:
            if (skin := around.planes).any():
                total = np.zeros_like(block.planes)
                for axis in range(3):
                    pull = (self._weights(skin, axis) * np.diff(block.planes, axis=axis)).swapaxes(0, axis)
                    total.swapaxes(0, axis)[1:] += pull
                    total.swapaxes(0, axis)[:-1] -= pull
                target += total[block.own]

        self.ops.map(add, Halo(volume), self.skin, gradient)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        def in_block(block: HaloBlock, moving: HaloBlock, around: HaloBlock) -> Parabola:
            parts = [Parabola(0.0, 0.0, 0.0)]
            for axis in range(3 if around.planes.any() else 0):
                at, change = (np.diff(each.pairs(axis), axis=axis) for each in (block, moving))
                pull, stiffness = (self._weights(around.pairs(axis), axis) * each for each in (at, change))
                parts.append(
                    Parabola(
                        block_inner(pull, at) / 2, block_inner(pull, change), block_inner(stiffness, change)
                    )
                )
            return Parabola.total(parts)

        return Parabola(*self.ops.sums(in_block, Halo(volume), Halo(direction), self.skin)).moved
