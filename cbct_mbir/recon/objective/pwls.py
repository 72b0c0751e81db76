"""The paper's objective, penalised weighted least squares, by the numbers of its equations.

    l    = -log(C' y / G)                                  (4)   line integrals
    K_L  = D{1 / C'y} C' K_Y C'^T D{1 / C'y}               (5)   their covariance
    C'   = 1 / B where |B| >= threshold, else 0            (6)   deblurring
    C    = B where |B| >= threshold, else 0                (7)   its inverse
    W    = D{C'y} C^T inv(K_Y) C D{C'y}                    (8)   the inverse of K_L
    K_Y  = B_d D{C'y} B_d^T + s^2 I                        (9)   the covariance of y
    cost = (A x - l)^T W (A x - l) / 2 + beta R(x)         (10)
    R(x) = x^T R x / 2                                     (11)  roughness
    x    = inv(A^T W A + beta R) A^T W l                   (12)  the minimum of the cost

y is the measurement and G its level in air, both in photons. B = B_d B_s is the transfer function of
scintillator and focal spot together, s is the readout noise, and D{} makes a diagonal matrix. A is the
projector, in mm, and x the attenuation. docs/explanations/method.md lists where these differ from the printed
equations, and why.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.covariance import Covariance, PlainCgCovariance
from cbct_mbir.physics.filters import conjugate_of
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Projector
from cbct_mbir.recon.objective.terms import DataTerm, Line, Parabola, Penalty
from cbct_mbir.recon.objective.weighting import Weighting
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Operand, Table
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, constant
from cbct_mbir.runtime.blocks import block_inner
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import fill

# Without readout noise, K_Y is singular where the scintillator passes nothing. C is zero there too, so a tiny
# share of the signal as readout variance keeps the arithmetic finite and changes nothing else.
NEGLIGIBLE_READOUT = 1e-12


def line_integrals(transmission: Floats, floor: float, hardening: Hardening) -> Floats:
    """Equation 4: turn C'y / G into line integrals, in place. Noise can make it negative, hence `floor`."""
    return fill(
        transmission,
        lambda part: hardening.corrected(-np.log(np.maximum(transmission[part], np.float32(floor)))),
    )


def thresholded_inverse(table: Array, threshold: float) -> Array:
    """Equation 6: the transfer function of C', from a table of B."""
    return np.divide(1, table, out=np.zeros_like(table), where=np.abs(table) >= threshold)


def thresholded(table: Array, threshold: float) -> Array:
    """Equation 7: the transfer function of C, from a table of B."""
    return np.where(np.abs(table) >= threshold, table, 0)


class CorrelatedWeighting(Weighting):
    """The weight W of equation 8, which inverts equation 5 factor by factor, so that K_L is never formed.

    It is evaluated as D{y} H^T inv(S K_Y S) H D{y}, where S is the covariance's whitening filter and H = S C
    is `band`. `mean` is the mean of y. With `plain_steps`, K_Y is inverted as in the paper's algorithm 1.

    Frames are padded with zeros. Repeating the edge pixels would give them the most weight, though they are
    the least certain after deblurring.
    """

    def __init__(
        self, scanner: Scanner, blur: Blur, threshold: float, mean: float, plain_steps: int | None = None
    ) -> None:
        self.blur, self.threshold, self.mean = blur, threshold, mean
        self.padding = padding = PaddedFrame.around(scanner, blur.total)
        noise = (padding, padding.sample(blur.detector), blur.system.readout_noise_photons, mean)
        self.covariance = (  # equation 9
            PlainCgCovariance(*noise, steps=plain_steps)
            if plain_steps
            else Covariance(*noise, NEGLIGIBLE_READOUT)
        )
        self.band = constant(thresholded(padding.sample(blur.total), threshold) * self.covariance.whitener)
        self.conjugate = conjugate_of(self.band)

    def apply(self, frames: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        padding = self.padding
        blurred = padding.convolve(padding.embed(frames * photons), self.band)
        solved = self.covariance.solve(blurred, padding.extend(photons), precisely=precisely)
        return padding.crop(padding.convolve(solved, self.conjugate)) * photons

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        passed = np.abs(thresholded(self.blur.total(axial, transaxial), self.threshold)) ** 2
        readout = self.covariance.readout_variance / self.mean
        return np.asarray(
            passed / (self.blur.detector(axial, transaxial) ** 2 + readout + NEGLIGIBLE_READOUT)
        )


class LeastSquares(DataTerm):
    """The first term of equation 10, for `photons` = C'y. It keeps W (A x - l), which is also its gradient.

    Where l is less certain than its photons suggest, W becomes M W M, with the diagonal `trust` as M.
    """

    def __init__(
        self,
        weighting: Weighting,
        integrals: Table,
        photons: Floats,
        trust: Operand | None,
        ops: ArrayOps = HOST,
    ) -> None:
        self.weighting, self.integrals, self.ops = weighting, integrals, ops
        self.statistics = (photons,) if trust is None else (photons, trust)

    def _weigh(
        self, frames: Floats, photons: Floats, trust: Floats | None = None, *, precisely: bool = False
    ) -> Floats:
        if trust is None:
            return self.weighting.apply(frames, photons, precisely=precisely)
        return trust * self.weighting.apply(trust * frames, photons, precisely=precisely)

    def start(self, projections: Floats) -> None:
        def weigh(block: Floats, integrals: Floats, *statistics: Floats) -> list[float]:
            residual = block - integrals
            block[...] = self._weigh(residual, *statistics, precisely=True)
            return [block_inner(residual, block)]

        self.value = self.ops.sums(weigh, projections, self.integrals, *self.statistics)[0] / 2
        self.weighted_residual = projections
        del self.integrals  # not needed again, and they hold on to readings as large as the scan

    def gradient(self) -> Floats:
        return self.weighted_residual

    def along(self, change: Floats) -> Parabola:
        def weigh(block: Floats, weighted_residual: Floats, *statistics: Floats) -> list[float]:
            weighted = self._weigh(block, *statistics)
            products = [block_inner(block, weighted_residual), block_inner(block, weighted)]
            block[...] = weighted
            return products

        self.line = Parabola(
            self.value, *self.ops.sums(weigh, change, self.weighted_residual, *self.statistics)
        )
        self.weighted_change: Floats | None = change
        return self.line

    def value_at(self, step: float) -> float:
        return self.line.moved(step).value

    def accept(self, step: float) -> None:
        assert self.weighted_change is not None
        self.ops.add_scaled(self.weighted_residual, step, self.weighted_change)
        self.value, self.weighted_change = self.value_at(step), None


@dataclass(frozen=True, kw_only=True)
class Objective:
    """Equation 10, assembled: a data term of the projections, and penalties on the volume.

    With `LeastSquares` and the `QuadraticPenalty` of equation 11, the gradient is A^T W (A x - l) + beta R x,
    and equation 12 is the volume at which that is zero. Other methods and penalties exchange one term.
    """

    projector: Projector  # A, between this rank's planes and its views
    data: DataTerm  # already started at the projections of the present volume
    penalties: Sequence[Penalty]
    ranks: Communicator
    ops: ArrayOps  # for volumes

    @property
    def has_quadratic_penalties(self) -> bool:
        """Whether one parabola describes the penalties along a whole line."""
        return all(penalty.is_quadratic for penalty in self.penalties)

    def gradient(self, volume: Floats) -> Floats:
        """The cost's gradient at the current volume. It takes one backprojection."""
        gradient = self.projector.adjoint(self.data.gradient())
        for penalty in self.penalties:
            penalty.add_gradient(volume, gradient)
        self.confine(gradient)
        return gradient

    def along(self, volume: Floats, direction: Floats) -> Line:
        """The cost of `volume` plus multiples of `direction`. It takes one projection."""
        data = Parabola.total(self.ranks.allgather(self.data.along(self.projector.forward(direction))))
        lines = [penalty.along(volume, direction) for penalty in self.penalties]

        def penalties(step: float) -> Parabola:
            # All ranks use rank 0's values, so that rounding cannot send them down different branches.
            return self.ranks.allgather(Parabola.total(line(step) for line in lines))[0]

        def cost(step: float) -> float:
            return self.ranks.sum(self.data.value_at(step)) + penalties(step).value

        return Line(data, penalties, cost, self.data.accept, self.ranks.sum(self.data.rounding))

    @cached_property
    def _unknowns(self) -> Array:
        inside = self.projector.plan.takes_part()
        return self.ops.put(inside[self.ops.own_planes(len(inside)), :, None])

    def confine(self, volume: Floats) -> None:
        """Set to zero the voxels that the projector leaves out, which are not unknowns."""
        self.ops.map(lambda block, inside: np.multiply(block, inside, out=block), volume, self._unknowns)
