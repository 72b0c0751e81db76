"""A denoiser D as the prior, by plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013).

    x <- the minimum of data(x) + rho |x - (v - u)|^2 / 2
    v <- D(x + u)
    u <- u + x - v

For the first line, one preconditioned step from the last x does as well as several. If D is the proximal map
of g / rho, x ends at the minimum of data + g. Any other denoiser has no such objective, and may not converge.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum, roughness
from cbct_mbir.recon.objective.terms import Parabola, Penalty
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients, Guard
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.recon.solve.steering import Window
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.blocks import add_scaled, block_inner, on_host

HELD_VOLUMES = 5  # beyond a usual solve's: u, v - u, and the denoiser's input and output in both layouts


def coupling(spectrum: DataSpectrum, beta: float) -> float:
    """ADMM's rho: the data's curvature at the frequency that a quadratic penalty of this beta would halve."""
    data, rough = spectrum.curvatures(ZERO, np.geomspace(1e-4, 0.5, 512) / spectrum.voxel_mm[2])
    return float(f"{np.minimum(data, beta * rough).max():.3g}")


class DenoiserPull(Penalty):
    """The penalty rho |x - (v - u)|^2 / 2, with ADMM's updates of v and u.

    The denoiser sees only the `window`. The margins around it get the quadratic penalty's proximal map.
    """

    def __init__(
        self, denoiser: Callable[[Floats], Floats], window: Window, beta: float, rho: float, ops: ArrayOps
    ) -> None:
        self.denoiser, self.window, self.rho, self.ops = denoiser, window, rho, ops
        shape = window.working.native_shape
        self.rough = [as_floats(beta / rho * roughness(np.arange(n) / (2 * n), 1.0)) for n in shape]
        self.dual = np.zeros(shape, np.float32)

    def update(self, volume: Floats) -> None:
        """Take ADMM's steps for v and u, at this x."""
        self.dual += on_host(volume)
        spectrum = HOST.cosine_transform(self.dual.copy())
        spectrum /= sum(np.ix_(*self.rough), np.float32(1))
        clean = HOST.cosine_transform(spectrum, inverse=True)
        self.window.paste(self.denoiser(self.window.cut(self.dual)), clean)
        self.dual -= clean
        clean -= self.dual
        self.target = self.ops.put(clean)

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        def add(block: Floats, target: Floats, total: Floats) -> None:
            add_scaled(total, self.rho, block - target)

        self.ops.map(add, volume, self.target, gradient)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        def in_block(block: Floats, target: Floats, moving: Floats) -> Parabola:
            gap = block - target
            return Parabola(block_inner(gap, gap) / 2, block_inner(gap, moving), block_inner(moving, moving))

        totals = self.ops.sums(in_block, volume, self.target, direction)
        return Parabola(*(self.rho * total for total in totals)).moved


@dataclass(frozen=True, kw_only=True)
class PlugAndPlay(ConjugateGradients):
    """The solver, with a call of the denoiser before each step. The objective holds `pull`."""

    pull: DenoiserPull

    def iterate(self, state: SolverState, uninterrupted: Guard = nullcontext) -> None:
        self.pull.update(state.volume)
        state.gradient_size = 0.0  # the objective is another one, so the directions start afresh
        super().iterate(state, uninterrupted)
