"""A pull towards a prior image p: the quadratic penalty of equation 11, on x - p.

It holds the image's fine detail near the prior's. Its broad features cost little to change, and so are left
to the data.
"""

from collections.abc import Callable

from cbct_mbir.recon.objective.penalties import QuadraticPenalty
from cbct_mbir.recon.objective.terms import Parabola, Penalty
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Halo, HaloBlock
from cbct_mbir.runtime.arrays import Floats


def _difference(block: HaloBlock, prior: HaloBlock) -> HaloBlock:
    return HaloBlock(block.planes - prior.planes, block.own)


class PriorImagePenalty(Penalty):
    """The penalty beta (x - p)^T R (x - p) / 2."""

    def __init__(self, beta: float, prior: Floats, ops: ArrayOps = HOST) -> None:
        self.roughness, self.prior, self.ops = QuadraticPenalty(beta, ops), Halo(prior), ops

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        def add(block: HaloBlock, prior: HaloBlock, target: Floats) -> None:
            self.roughness.add_to_block(_difference(block, prior), target)

        self.ops.map(add, Halo(volume), self.prior, gradient)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        def in_block(block: HaloBlock, prior: HaloBlock, moving: HaloBlock) -> Parabola:
            return self.roughness.bound_in_block(0.0, _difference(block, prior), moving)

        totals = self.ops.sums(in_block, Halo(volume), self.prior, Halo(direction))
        return Parabola(*(self.roughness.beta * total for total in totals)).moved
