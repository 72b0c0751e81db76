"""Preconditioned conjugate gradients, for every objective.

With least squares and the quadratic penalty the line search is exact, and this is linear CG in its flexible
(Polak-Ribiere) form, which forgives an inexact inner solve. An iteration takes one projection and one
backprojection. The cost never rises.

Arrays are touched only through the objective's `ArrayOps`.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from cbct_mbir.recon.objective.pwls import Objective
from cbct_mbir.recon.objective.terms import Line
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.line_search import backtrack, predicted_step
from cbct_mbir.recon.solve.non_negativity import bend, limit_step, pin
from cbct_mbir.recon.solve.preconditioner import Preconditioner
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.recon.solve.stopping import PRECISION, WatchedVoxels, has_stalled, remaining_error
from cbct_mbir.runtime.progress import Progress

Guard = Callable[[], AbstractContextManager[None]]

# Unless the problem is quadratic, short steps may be only a pause, so this many estimates in a row must pass.
NONLINEAR_PATIENCE = 3


@dataclass(frozen=True, kw_only=True)
class ConjugateGradients:
    """The solver. It minimises `objective`, and judges convergence by the change in the `watched` voxels."""

    objective: Objective
    preconditioner: Preconditioner
    non_negative: bool
    watched: WatchedVoxels

    def run(
        self, state: SolverState, tolerance: float, max_iterations: int, checkpointer: Checkpointer
    ) -> None:
        """Iterate until the estimated error is within `tolerance`. With zero, do all of `max_iterations`."""
        with (
            checkpointer.watching(state),
            Progress("Iterations", max_iterations, state.iterations) as progress,
        ):
            while state.iterations < max_iterations:
                # One rank decides, so that rounding cannot make the ranks disagree.
                is_over = has_stalled(state.steps) or self.error(state) <= max(tolerance, PRECISION)
                if tolerance and self.objective.ranks.allgather(is_over)[0]:
                    break
                self.iterate(state, checkpointer.uninterrupted)
                error = self.error(state)  # infinite until the steps shrink
                progress.advance(note=f"estimated error {error:.2g}" if np.isfinite(error) else "")
                checkpointer.after_iteration(state)

    def error(self, state: SolverState) -> float:
        """The estimated RMS distance from the minimum, over the image's RMS."""
        is_linear = self.objective.has_quadratic_penalties and not self.non_negative
        recent = range(1 if is_linear or has_stalled(state.steps) else NONLINEAR_PATIENCE)
        return max(remaining_error(state.steps[: max(state.iterations - back, 0)]) for back in recent)

    def iterate(self, state: SolverState, uninterrupted: Guard = nullcontext) -> None:
        """Take one iteration. `state` is safe to checkpoint at any time outside `uninterrupted`."""
        if not state.has_direction:
            self._choose_direction(state, uninterrupted)
        line = self.objective.along(state.volume, state.direction)
        with uninterrupted():
            self._step(state, line)

    def _choose_direction(self, state: SolverState, uninterrupted: Guard) -> None:
        ops, gradient = self.objective.ops, self.objective.gradient(state.volume)
        curvature = self.preconditioner.typical_curvature
        pinned = pin(state.volume, gradient, curvature, ops) if self.non_negative else None
        if state.overlap is None:
            state.overlap = ops.inner(gradient, state.scaled_gradient)
        scaled = self.preconditioner.at(state, state.scaled_gradient, gradient)
        self.objective.confine(scaled)
        size = ops.inner(gradient, scaled)
        memory = np.float32(
            max((size - state.overlap) / state.gradient_size, 0) if state.gradient_size else 0
        )
        with uninterrupted():
            state.scaled_gradient, state.gradient_size, state.overlap = scaled, size, None
            ops.map(lambda old, uphill: memory * old - uphill, state.direction, scaled, out=state.direction)
            if pinned is not None:
                bend(state, pinned, ops)
            state.has_direction = True

    def _step(self, state: SolverState, line: Line) -> None:
        ops, penalties = self.objective.ops, line.penalties(0.0)
        before = line.data.value + penalties.value
        step = predicted_step(line, penalties, is_quadratic=self.objective.has_quadratic_penalties)
        step, after = backtrack(line, limit_step(state, step) if self.non_negative else step, before)
        line.accept(step)
        ops.add_scaled(state.volume, step, state.direction)
        if self.non_negative:  # for rounding only
            ops.map(lambda block: np.maximum(block, 0), state.volume, out=state.volume)
        if not step:
            state.gradient_size = 0.0
        # Kept as a running total of the decreases, which are known far more exactly than the cost.
        state.costs.append((state.costs[-1] if state.costs else before) - (before - after))
        size = self.watched.image_rms or self.watched.rms(state.volume, ops)
        state.steps.append(abs(step) * self.watched.rms(state.direction, ops) / size if size else 0.0)
        state.has_direction = False
