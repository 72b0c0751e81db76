"""Preconditioned conjugate gradients, for every objective.

With least squares and the quadratic penalty the line search is exact, and this is linear CG in its flexible
(Polak-Ribiere) form, which forgives an inexact inner solve. An iteration takes one projection, one
backprojection and one sum of the volume over the ranks. The cost never rises.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import numpy as np

from cbct_mbir.projector import Projector
from cbct_mbir.recon.objective.penalties import Parabola, Penalty
from cbct_mbir.recon.objective.pwls import DataTerm
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner
from cbct_mbir.recon.solve.preconditioner import Preconditioner
from cbct_mbir.recon.solve.stopping import remaining_error
from cbct_mbir.recon.support.missing_cone import MissingCone
from cbct_mbir.runtime.array_ops import add_scaled, dot, fill, inner
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import map_blocks

Guard = Callable[[], AbstractContextManager[None]]

HUBER_LINE_STEPS, LINE_TOLERANCE = 6, 0.02
BACKTRACKS = 6
NONLINEAR_PATIENCE = 3


@dataclass(kw_only=True)
class SolverState:
    """All that is needed to go on with a solve."""

    volume: Floats
    direction: Floats
    scaled_gradient: Floats  # the last gradient, preconditioned
    gradient_size: float = 0.0  # its product with that gradient; 0 restarts the directions
    step_guess: float = 1.0
    has_direction: bool = False  # the direction is already the next iteration's
    costs: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # relative RMS change of the image

    @classmethod
    def at(cls, volume: Floats) -> "SolverState":
        return cls(volume=volume, direction=np.zeros_like(volume), scaled_gradient=np.zeros_like(volume))

    @property
    def iterations(self) -> int:
        return len(self.steps)


@dataclass(frozen=True, kw_only=True)
class ConjugateGradients:
    projector: Projector
    fit: DataTerm
    penalty: Penalty
    missing_cone: MissingCone | None
    preconditioner: Preconditioner | None
    huber_preconditioner: HuberPreconditioner | None
    non_negative: bool
    watched: Array  # [y, x]: the columns, and
    watched_slices: slice  # the slices, whose change is measured
    ranks: Communicator

    @property
    def volume_terms(self) -> list[Penalty | MissingCone]:
        return [self.penalty, self.missing_cone] if self.missing_cone else [self.penalty]

    def error(self, state: SolverState) -> float:
        """Off the quadratic, a few short steps may be a pause, so the worst recent estimate holds."""
        recent = NONLINEAR_PATIENCE if self.non_negative or self.penalty.threshold else 1
        return max(remaining_error(state.steps[: max(state.iterations - back, 0)]) for back in range(recent))

    def iterate(self, state: SolverState, uninterrupted: Guard = nullcontext) -> None:
        """`state` changes only inside `uninterrupted`, so anywhere else it is fit to be saved."""
        if not state.has_direction:
            self._turn(state, self.gradient(state.volume), uninterrupted)
        own = self.fit.along(self.projector.forward(state.direction))
        data = Parabola.total(self.ranks.allgather(own))
        with uninterrupted():
            self._advance(state, data)

    def _advance(self, state: SolverState, data: Parabola) -> None:
        lines = [term.along(state.volume, state.direction) for term in self.volume_terms]

        def penalty(step: float) -> Parabola:
            # All take one rank's figures, so that rounding cannot send them down different branches.
            return self.ranks.allgather(Parabola.total(line(step) for line in lines))[0]

        step, before, after = self._search(state, data, penalty)
        self.fit.accept(step)
        add_scaled(state.volume, step, state.direction)
        if self.non_negative:
            fill(state.volume, lambda part: np.maximum(state.volume[part], 0))  # rounding only
        if not step:
            state.gradient_size = 0.0
        # Kept as a running total of the decreases, which are known far more exactly than the cost.
        state.costs.append((state.costs[-1] if state.costs else before) - (before - after))
        size = self._watched_norm(state.volume)
        state.steps.append(abs(step) * self._watched_norm(state.direction) / size if size else 0.0)
        state.has_direction = False

    def gradient(self, volume: Floats) -> Floats:
        gradient = self.projector.adjoint(self.fit.gradient())
        self.ranks.allreduce(gradient)
        for term in self.volume_terms:
            term.add_gradient(volume, gradient)
        self._confine(gradient)
        return gradient

    def _confine(self, volume: Floats) -> None:
        for row, (first, stop) in zip(volume, self.projector.plan.spans(), strict=True):
            row[:first] = row[stop:] = 0

    def _scaled_for_huber(self, state: SolverState, gradient: Floats) -> Floats | None:
        """None where the plain filter, which always leads downhill, must serve."""
        if not self.huber_preconditioner or not state.gradient_size:
            return None
        scaled = self.huber_preconditioner.apply(gradient, state.volume, state.iterations)
        return scaled if dot(gradient, scaled) > 0 else None

    def _turn(self, state: SolverState, gradient: Floats, uninterrupted: Guard) -> None:
        """Choose the next direction."""
        pinned = self._pin(state, gradient) if self.non_negative else None
        overlap = dot(gradient, state.scaled_gradient)
        scaled = self._scaled_for_huber(state, gradient)
        with uninterrupted():
            if scaled is None:
                scaled = fill(state.scaled_gradient, lambda part: gradient[part])
                scaled = self.preconditioner.apply(scaled) if self.preconditioner else scaled
            self._confine(scaled)
            size = dot(gradient, scaled)
            memory = np.float32(max((size - overlap) / state.gradient_size, 0) if state.gradient_size else 0)
            state.scaled_gradient, state.gradient_size = scaled, size
            fill(state.direction, lambda part: memory * state.direction[part] - state.scaled_gradient[part])
            if pinned is not None:
                self._bend(state, pinned)
            state.has_direction = True

    def _pin(self, state: SolverState, gradient: Floats) -> Array:
        """Voxels that their own gradient would push to zero. They leave the conjugate directions."""
        curvature = np.float32(self.preconditioner.typical_curvature if self.preconditioner else np.inf)
        pinned = np.empty(gradient.shape, bool)

        def work(part: slice) -> None:
            pinned[part] = (gradient[part] > 0) & (state.volume[part] <= gradient[part] / curvature)
            gradient[part] *= ~pinned[part]

        map_blocks(work, gradient.shape)
        return pinned

    def _bend(self, state: SolverState, pinned: Array) -> None:
        """Keep every voxel non-negative for steps up to the guess, at which the pinned ones reach zero."""

        def bent(part: slice) -> Floats:
            to_zero = state.volume[part] / np.float32(-state.step_guess)
            return np.where(pinned[part], to_zero, np.maximum(state.direction[part], to_zero))

        fill(state.direction, bent)

    def _search(
        self, state: SolverState, data: Parabola, penalty: Callable[[float], Parabola]
    ) -> tuple[float, float, float]:
        """A step that lowers the cost, or zero, with the cost before and after it."""
        step, rough = 0.0, penalty(0.0)
        before = data.value + rough.value
        bend = rough.curvature
        for remaining in reversed(range(1 if self.penalty.threshold is None else HUBER_LINE_STEPS)):
            curvature = data.curvature + bend
            move = -(data.moved(step).slope + rough.slope) / curvature if curvature > 0 else 0.0
            step += move
            if not remaining or abs(move) <= LINE_TOLERANCE * abs(step):
                break
            # Huber's bounding parabola is too stiff, so go on by the secant of the slope.
            slope, rough = rough.slope, penalty(step)
            bend = max((rough.slope - slope) / move, 0.0)
        if self.non_negative:
            longest = state.step_guess
            state.step_guess = float(np.clip(1.2 * step, longest / 4, longest * 2))
            step = min(max(step, 0.0), longest)
        for _ in range(BACKTRACKS if step else 0):
            cost = self.ranks.sum(self.fit.value_at(step)) + penalty(step).value
            if cost <= before:
                return step, before, cost
            step /= 3
        return 0.0, before, before

    def _watched_norm(self, volume: Floats) -> float:
        def work(part: slice) -> float:
            values = volume[part, :, self.watched_slices][self.watched[part]]
            return inner(values, values)

        return float(np.sqrt(sum(map_blocks(work, volume.shape))))
