"""Huber's penalty on the size of each voxel's gradient, which treats edges of every direction alike.

    cost = beta * sum over voxels of psi(g),    g^2 = (the squared steps to its six neighbours) / 2

psi is g^2 / 2 up to the threshold and linear beyond, which preserves edges. Below the threshold this is
exactly the quadratic penalty of equation 11. Taking the steps on both sides makes a mirrored object give the
mirrored image, which forward differences do not.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from cbct_mbir.recon.objective.terms import Parabola, Penalty
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Halo, HaloBlock
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import block_inner
from cbct_mbir.runtime.stencils import stencils_for


def pair_means(values: Floats, axis: int) -> Floats:
    """The mean of each pair of neighbours along an axis."""
    along = values.swapaxes(0, axis)
    return ((along[1:] + along[:-1]) * np.float32(0.5)).swapaxes(0, axis)


def _steps(block: HaloBlock) -> list[Floats]:
    return [np.diff(block.planes, axis=axis) for axis in range(3)]


def _gradient_products(block: HaloBlock, first: Iterable[Floats], second: Iterable[Floats]) -> Floats:
    """The dot product of two gradients in the block's own voxels, from their steps along each axis."""
    total = np.zeros_like(block.planes)
    for axis, (a, b) in enumerate(zip(first, second, strict=True)):
        products = (a * b).swapaxes(0, axis)
        total.swapaxes(0, axis)[1:] += products
        total.swapaxes(0, axis)[:-1] += products
    return total[block.own] * np.float32(0.5)


class HuberPenalty(Penalty):
    """The penalty above, with `threshold` in 1/mm. kernels/neighbours.h does the same in one pass."""

    is_quadratic = False

    def __init__(self, beta: float, threshold: float, ops: ArrayOps = HOST) -> None:
        self.beta, self.threshold, self.ops = beta, threshold, ops

    def _stiffness_in(self, block: HaloBlock, target: Floats) -> None:
        if stencils := stencils_for(target):
            stencils.huber_stiffness(block.planes, block.own.start, target, self.threshold)
            return
        steps = _steps(block)
        sizes = np.sqrt(_gradient_products(block, steps, steps))
        target[...] = self.threshold / np.maximum(sizes, self.threshold)

    def stiffness(self, volume: Floats) -> Floats:
        """psi'(g) / g in each voxel: 1 in flat regions, and near 0 at a high edge.

        The quadratic penalty with these weights touches this one at `volume`, and lies above it.
        """
        self.ops.map(self._stiffness_in, Halo(volume), stiffness := self.ops.zeros_like(volume))
        return stiffness

    def _add_to_block(self, block: HaloBlock, stiffness: HaloBlock, target: Floats) -> None:
        if stencils := stencils_for(target):
            stencils.add_weighted_roughness(
                block.planes, stiffness.planes, block.own.start, target, self.beta
            )
            return
        total = np.zeros_like(block.planes)
        for axis, steps in enumerate(_steps(block)):
            pull = (steps * pair_means(stiffness.planes, axis)).swapaxes(0, axis)
            total.swapaxes(0, axis)[1:] += pull
            total.swapaxes(0, axis)[:-1] -= pull
        target += np.float32(self.beta) * total[block.own]

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        self.ops.map(self._add_to_block, Halo(volume), Halo(self.stiffness(volume)), gradient)

    def _bound_in_block(self, step: float, block: HaloBlock, moving: HaloBlock) -> Parabola:
        if stencils := stencils_for(block.planes):
            return Parabola(
                *stencils.huber_along(block.planes, moving.planes, block.own, step, self.threshold)
            )
        changes = _steps(moving)
        steps = [at + np.float32(step) * change for at, change in zip(_steps(block), changes, strict=True)]
        sizes = np.sqrt(_gradient_products(block, steps, steps))
        pull, stiffness = (
            np.minimum(sizes, self.threshold),
            self.threshold / np.maximum(sizes, self.threshold),
        )
        return Parabola(
            block_inner(pull, sizes - pull / 2),
            block_inner(stiffness, _gradient_products(block, steps, changes)),
            block_inner(stiffness, _gradient_products(block, changes, changes)),
        )

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        def parabola(step: float) -> Parabola:
            totals = self.ops.sums(partial(self._bound_in_block, step), Halo(volume), Halo(direction))
            return Parabola(*(self.beta * total for total in totals))

        return parabola
