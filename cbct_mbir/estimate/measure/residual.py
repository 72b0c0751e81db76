"""The residual of a scan: the part of its frames that no volume explains, min over x of L (p - A x).

L smooths the frames, since voxels cannot draw their finest detail, and applies the root of the ramp filter.
That makes A' L' L A nearly the identity, so that conjugate gradients need few steps. It also plays down the
smooth errors that every real beam has.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Plan, Projector
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.support.field_of_view import heights_crossed_mm
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

ITERATIONS = 10  # for frames; a change in them, which needs less accuracy, gets half
SMOOTHING = 0.7  # a Gaussian's standard deviation, in coarse pixels
RAMP_FLOOR = 0.02  # cycles a pixel, so that a view's total still counts
LEAST_COVERAGE = 0.1  # added to each voxel's share of the rays, so that one that is barely seen cannot soar
VOXEL_PIXELS = 1.25  # the frames are smooth enough for that, and it halves the time
FURTHEST_REACH = 0.7  # of the source's distance, which leaves room for a geometry that changes


def _filter(length: int, *, is_ramp: bool) -> Floats:
    """The matrix of L along one axis. It is symmetric, and mirrors the frame at its ends."""
    cosines, frequency = fft.dct(np.eye(length), norm="ortho", axis=0), np.arange(length) / (2 * length)
    response = np.exp(-2 * (np.pi * SMOOTHING * frequency) ** 2)
    return as_floats((cosines.T * response * (np.sqrt(frequency + RAMP_FLOOR) if is_ramp else 1)) @ cosines)


def size(residual: Array) -> float:
    """The Euclidean norm, summed in double precision."""
    return math.sqrt(np.sum(np.square(residual), dtype=float))


class Explainer:
    """Solves for coarse volumes. It runs on the CPU, so that no estimate depends on the back end.

    The grid is laid out once, so that the residuals of rival geometries can be compared.
    """

    def __init__(self, scanner: Scanner, integrals: Floats) -> None:
        height, voxel = (VOXEL_PIXELS * length for length in scanner.pixel_at_axis_mm)
        beyond = Truncation.measure(scanner, integrals).columns / VOXEL_PIXELS + 1
        self.radius_mm = min(
            scanner.field_radius_mm + beyond * voxel, FURTHEST_REACH * scanner.least_depth_mm
        )
        bottom, top = heights_crossed_mm(scanner, self.radius_mm)
        slices = 1 if scanner.is_fan_beam else math.ceil((top - bottom) / height) + 2
        side = 2 * math.ceil(self.radius_mm / voxel)
        self.grid = Grid(shape=(slices, side, side), voxel_mm=(height, voxel, voxel))
        self.above_middle_mm = (bottom + top) / 2 - self._middle_mm(scanner)
        self.down = _filter(scanner.shape[0], is_ramp=False)
        self.across = _filter(scanner.shape[1], is_ramp=True)
        coverage = self.projector(scanner).adjoint(np.ones_like(integrals))
        self.preconditioner = 1 / (coverage + np.float32(LEAST_COVERAGE * coverage.max() + 1e-30))

    @staticmethod
    def _middle_mm(scanner: Scanner) -> float:
        return scanner.height_mm + float(scanner.rows_mm.mean()) / scanner.magnification

    def projector(self, scanner: Scanner) -> Projector:
        """The projector of a rival geometry. The grid follows the frames' middle, as the object does."""
        grid = replace(self.grid, center_mm=(self._middle_mm(scanner) + self.above_middle_mm, 0.0, 0.0))
        return CpuBackend().projector(Plan(scanner=scanner, grid=grid, radius_mm=self.radius_mm))

    def weighted(self, frames: Floats) -> Floats:
        """Apply L to some frames."""
        return self.down @ (frames.reshape(-1, frames.shape[2]) @ self.across).reshape(frames.shape)

    def descend(
        self, projector: Projector, residual: Floats, iterations: int, left: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """The volume that best explains a weighted residual, and what remains of that.

        `left` gives what is left of any change once other unknowns have taken their part, by least squares.
        """
        volume, direction = np.zeros((2, *self.grid.native_shape), np.float32)
        previous = math.inf
        for _ in range(iterations):
            gradient = projector.adjoint(self.weighted(residual))
            downhill = self.preconditioner * gradient
            if not (slope := float(np.sum(gradient * downhill, dtype=float))):
                break
            direction = downhill + np.float32(slope / previous) * direction
            change = left(whole := self.weighted(projector.forward(direction)))
            step, previous = np.float32(slope / (np.sum(whole * change, dtype=float) + 1e-300)), slope
            volume += step * direction
            residual = residual - step * change
        return volume, residual

    def solve(self, projector: Projector, frames: Floats, effort: float = 1) -> tuple[Floats, Floats]:
        """The volume that best explains these frames, and the weighted residual that it leaves.

        `effort` multiplies the usual number of iterations.
        """
        return self.descend(
            projector, self.weighted(as_floats(frames)), round(effort * ITERATIONS), lambda change: change
        )

    def signature(self, projector: Projector, change: Floats, effort: float = 1) -> Floats:
        """The weighted part of a change in the frames that no change of the volume could make."""
        return self.solve(projector, change, effort / 2)[1]


def squared_gradient(frame: Floats) -> Floats:
    """The shape of what blur takes off line integrals, since it mixes intensities and not their logs."""
    axes = [axis for axis in (0, 1) if frame.shape[axis] > 1]
    smooth = ndimage.gaussian_filter(frame, SMOOTHING, mode="nearest")
    return as_floats(np.sum([np.gradient(smooth, axis=axis) ** 2 for axis in axes], axis=0))


def bend(integrals: Floats) -> Floats:
    """The squares of some line integrals, less the multiple of the integrals that any volume could make."""
    squares = integrals**2
    return (
        squares
        - np.float32(np.sum(squares * integrals, dtype=float) / (size(integrals) ** 2 + 1e-300)) * integrals
    )
