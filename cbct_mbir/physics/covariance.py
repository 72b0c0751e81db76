"""Equation 9: the measurements' covariance, K_Y = B_d D{y} B_d^T + s^2 I in photons, on the padded frame.

With the filter S = 1 / sqrt(B_d^2 + s^2 / mean(y)), inv(K_Y) = S inv(S K_Y S) S, and S K_Y S is close to
D{y}. It is exactly diagonal without readout noise, or without detector blur.
"""

from collections.abc import Callable

import numpy as np

from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.runtime.arrays import Array, Floats, constant
from cbct_mbir.runtime.blocks import inner_per_view

MAX_INNER_STEPS = 200  # a safeguard: preconditioned, a dozen steps are usual
PRECISE_FACTOR = 10  # the paper takes 1000 plain steps for the data, and 100 thereafter


def _ratio(numerator: Array, denominator: Array, going: Array) -> Floats:
    """Divide, view by view, giving zero for the views whose iteration has stopped."""
    return (np.where(going, numerator, 0) / np.where(going, denominator, 1)).astype(np.float32)


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], right: Floats, diagonal: Floats | float, steps: int, tolerance: float
) -> Floats:
    """Solve each view's system by its own CG, so that the answer does not depend on how views are grouped."""
    solution, residual = np.zeros_like(right), right.copy()
    direction = residual / diagonal
    size = inner_per_view(residual, direction)
    goal = size * tolerance**2
    for _ in range(steps):
        going = size > goal
        if not going.any():
            break
        image = apply(direction)
        curvature = inner_per_view(direction, image)
        going &= curvature > 0
        step = _ratio(size, curvature, going)
        solution += step * direction
        residual -= step * image
        scaled = residual / diagonal
        previous, size = size, inner_per_view(residual, scaled)
        direction *= _ratio(size, previous, going)
        direction += scaled
    return solution


class Covariance:
    """K_Y, held as the whitening filter S (`whitener`) and the nearly diagonal S K_Y S."""

    def __init__(
        self, padding: PaddedFrame, detector: Array, readout: float, mean: float, floor: float
    ) -> None:
        """Without readout noise, `floor` stands in for s^2 / mean(y), to keep S finite."""
        self.padding, self.readout_variance, self.mean = padding, readout**2, mean
        self.detector = detector
        self._use_whitener((detector**2 + (readout**2 / mean or floor)).astype(np.float32) ** -0.5)
        self.is_diagonal = readout == 0 or bool((detector == 1).all())
        self.tolerance: float | None = None  # of the inner solve; None uses only the diagonal

    def _use_whitener(self, whitener: Array) -> None:
        self.whitener = whitener
        self.quantum_filter = constant(self.detector * whitener)
        self.readout_filter = constant(self.readout_variance * whitener**2)

    def apply(self, padded: Floats, photons: Floats) -> Floats:
        """S K_Y S times the padded frames, for y = `photons`."""
        spectrum = self.padding.spectrum(padded)
        spread = self.padding.image(spectrum * self.quantum_filter)
        spread *= photons
        spectrum *= self.readout_filter
        spectrum += self.padding.spectrum(spread) * self.quantum_filter
        return self.padding.image(spectrum)

    def diagonal(self, photons: Floats) -> Floats:
        """The diagonal matrix that is close to S K_Y S."""
        if not self.readout_variance:
            return photons
        return (photons + self.readout_variance) * np.float32(1 / (1 + self.readout_variance / self.mean))

    def solve(self, padded: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        """inv(S K_Y S) times the padded frames. Only `PlainCgCovariance` heeds `precisely`."""
        if self.tolerance is None:
            return padded / self.diagonal(photons)
        return self._iterate(padded, photons, self.tolerance)

    def _iterate(self, padded: Floats, photons: Floats, tolerance: float) -> Floats:
        diagonal = self.diagonal(photons)
        return _conjugate_gradients(
            lambda v: self.apply(v, photons), padded, diagonal, MAX_INNER_STEPS, tolerance
        )

    def choose_solve(self, shortcut_error: float, tolerance: float) -> None:
        """Iterate to `tolerance` from now on, unless the diagonal alone is known to be that good."""
        self.tolerance = tolerance if shortcut_error > tolerance else None

    def shortcut_error(self, photons: Floats, band: Array) -> float:
        """The relative error of the diagonal approximation in one view, on noise filtered by `band`."""
        if self.is_diagonal:
            return 0.0
        noise = np.random.default_rng(0).standard_normal(photons.shape, np.float32) * np.sqrt(photons)
        probe = self.padding.convolve(noise, band)
        exact = self._iterate(probe, photons, 1e-6)
        error, whole = (
            np.sqrt(photons) * self.padding.convolve(values, band.conj())
            for values in (probe / self.diagonal(photons) - exact, exact)
        )
        return float(np.linalg.norm(error) / np.linalg.norm(whole))


class PlainCgCovariance(Covariance):
    """K_Y inverted as in the paper's algorithm 1: with S = 1, by a fixed number of plain CG steps."""

    def __init__(
        self, padding: PaddedFrame, detector: Array, readout: float, mean: float, *, steps: int
    ) -> None:
        super().__init__(padding, detector, readout, mean, floor=1.0)
        self._use_whitener(np.ones_like(self.whitener))
        self.steps = steps

    def solve(self, padded: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        steps = self.steps * (PRECISE_FACTOR if precisely else 1)
        # As in the paper, it ends early only when the residual is zero, here to single precision.
        return _conjugate_gradients(lambda v: self.apply(v, photons), padded, 1.0, steps, 1e-7)
