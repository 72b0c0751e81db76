"""Keeps attenuation from going below zero, by bending each direction at the bound."""

import numpy as np

from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats


def pin(volume: Floats, gradient: Floats, curvature: float, ops: ArrayOps) -> Array:
    """Mark the voxels that a Newton step of their own would take to zero, and clear their gradient."""

    def in_block(values: Floats, slopes: Floats) -> Array:
        pinned = (slopes > 0) & (values <= slopes / np.float32(curvature))
        slopes *= ~pinned
        return pinned

    pinned = ops.zeros_like(volume, bool)
    ops.map(in_block, volume, gradient, out=pinned)
    return pinned


def bend(state: SolverState, pinned: Array, ops: ArrayOps) -> None:
    """Bend the direction so that steps up to `state.step_guess` keep every voxel non-negative.

    The pinned voxels reach zero at exactly that step.
    """

    def bent(direction: Floats, values: Floats, is_pinned: Array) -> Floats:
        to_zero = values / np.float32(-state.step_guess)
        return np.where(is_pinned, to_zero, np.maximum(direction, to_zero))

    ops.map(bent, state.direction, state.volume, pinned, out=state.direction)


def limit_step(state: SolverState, step: float) -> float:
    """Clip the step to what the bent direction allows. Sets the next guess a little past the wanted step."""
    longest = state.step_guess
    state.step_guess = float(np.clip(1.2 * step, longest / 4, longest * 2))
    return min(max(step, 0.0), longest)
