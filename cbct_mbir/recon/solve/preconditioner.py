"""Preconditioners that approximate inv(A^T W A + beta R): a filter, between two scalings by the weights.

The filter is applied by cosine transforms, which diagonalise R exactly.
"""

import math
from typing import cast

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.recon.objective.penalties import SKIN_PENALTY_SHARES
from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum, roughness
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.recon.support.region import margins_mm
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Table
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.blocks import look_up
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.compiled import is_compiled_for

COARSE_CELLS = 48  # cells across the map of weights: a scaling must be smooth to commute with the filter
PENALTY_SHARE = 0.25  # the share of the curvature that is taken not to scale with the weights
# The ray slope that the filter assumes, as a share of the steepest. A typical ray has half, but rays in the
# orbit's plane are level, and a filter for half would overshoot thin layers there thirtyfold.
SLANT_SHARE = 0.1
# D falls to this at the rim of the unknowns. The filter sharpens the gradient's step there into two lobes, of
# which only the inner is kept, and that would overshoot.
RIM_SCALING = 0.3
METAL_DATA_SHARE = 0.1  # the data's curvature in metal, as a share of its usual value
DIAGONAL_DAMPING = 0.3  # a whole Jacobi step would overshoot where neighbours move together


def weight_map(photons: Floats, plan: Plan, views: float, backend: Backend, ranks: Communicator) -> Floats:
    """A coarse, smooth map of the mean photons in the rays through each part of the grid, as [y, x, z].

    `views` is the number of views that see a typical voxel.
    """
    fine = plan.grid
    side = (
        max(count * size for count, size in zip(fine.shape[1:], fine.voxel_mm[1:], strict=True))
        / COARSE_CELLS
    )
    nz, ny, nx = (
        min(math.ceil(n * size / side), n) for n, size in zip(fine.shape, fine.voxel_mm, strict=True)
    )
    dz, dy, dx = (
        n * size / cells for n, size, cells in zip(fine.shape, fine.voxel_mm, (nz, ny, nx), strict=True)
    )
    coarse = Grid(shape=(nz, ny, nx), voxel_mm=(dz, dy, dx), center_mm=fine.center_mm)
    radius = min(plan.radius_mm, plan.scanner.least_depth_mm - 2 * max(dy, dx))
    projector = backend.projector(Plan(scanner=plan.scanner, grid=coarse, radius_mm=radius))
    total = np.zeros(coarse.native_shape, np.float32)
    projector.accumulate_fdk(photons, slice(None), total)
    ranks.allreduce(total)
    # Cells that no ray reaches take the value of the nearest that one does.
    if (total > 0).any():
        total = total[
            *ndimage.distance_transform_edt(total <= 0, return_distances=False, return_indices=True)
        ]
    return np.asarray(ndimage.gaussian_filter(total / views, 1.0, mode="nearest"), np.float32)


class Preconditioner:
    """The base preconditioner, which leaves the gradient unchanged and so gives plain CG."""

    typical_curvature = math.inf  # a typical diagonal element of the objective's Hessian

    def __init__(self, ops: ArrayOps = HOST) -> None:
        self.ops = ops

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        """Apply a fixed, positive definite operator to the gradient. It may overwrite the `copy` of it."""
        return copy

    def at(self, state: SolverState, spare: Floats, gradient: Floats) -> Floats:
        """Precondition the gradient. Unlike `apply`, this may use `state`. It may overwrite `spare`."""
        self.ops.map(lambda block: block, gradient, out=spare)
        return self.apply(spare, gradient)


def _curvature(across: list[Floats], along: list[Floats], share: float = 1.0) -> Floats:
    """The spectrum of A^T W A + `share` beta R, from its factors in the plane and along z."""
    (radial2, plane, rough_plane), (cone2, axial, rough_axial) = across, along
    return cast(Floats, plane * axial / np.sqrt(radial2 + cone2) + share * rough_plane + share * rough_axial)


def _inward(plan: Plan) -> Array:
    """A [y, x] ramp from 0 at the rim of the unknowns to 1 at the inner edge of their margin."""
    margin = max(margins_mm(plan.scanner, plan.grid)[1:])
    return np.clip((plan.radius_mm - plan.grid.radii_mm()) / margin, 0, 1)


class FilterPreconditioner(Preconditioner):
    """The preconditioner D F D: F inverts the predicted spectrum of A^T W A + beta R, and D is a scaling.

    D is smooth, and follows `weights`. A `ridge` adds that multiple of the identity to the spectrum.
    """

    def __init__(
        self,
        spectrum: DataSpectrum,
        plan: Plan,
        beta: float,
        weights: Floats,
        ops: ArrayOps = HOST,
        ridge: float = 0.0,
    ) -> None:
        super().__init__(ops)
        grid = plan.grid
        fz, fy, fx = spectrum.cosine_frequencies(grid)
        dz, dy, dx = grid.voxel_mm
        self.beta, self.unit_beta = beta, spectrum.unit_beta
        # The data's share of the curvature, in the finest detail that the voxels can hold.
        self.finest_data_share = float(spectrum.passed(beta, ZERO, np.array([0.5 / dx]))[0, 0])
        self.axes = [axis for axis, length in enumerate(grid.native_shape) if length > 1]  # with neighbours
        radial2 = fy[:, None] ** 2 + fx**2 + spectrum.lowest_frequency**2
        # Off the orbit's plane, rays are slanted, and 1 / |f| levels off inside the cone.
        slant = spectrum.scanner.missing_cone_slope(grid) * SLANT_SHARE
        floor = 1e-5 * spectrum.scale * dx  # for frequencies that the threshold cuts, when beta is zero
        rough_plane = beta * (roughness(fy, dy)[:, None] + roughness(fx, dx)) + floor + ridge

        def placed(table: Array) -> Floats:
            return ops.put(as_floats(table))

        own = ops.own_planes(len(fy))
        across = [
            as_floats(table[..., None])
            for table in (radial2, spectrum.plane(fy, fx) * np.sqrt(radial2), rough_plane)
        ]
        along = [
            as_floats(table) for table in ((slant * fz) ** 2, spectrum.axial(fz), beta * roughness(fz, dz))
        ]
        self.across, self.along = [placed(table[own]) for table in across], list(map(placed, along))
        sampled = range(0, len(fy), 8)
        means = [
            _curvature([t[y] for t in across], along).mean() for y in sampled if own.start <= y < own.stop
        ]
        ops.add_over_ranks(total := np.array([np.sum(means, dtype=float)]))
        self.typical_curvature = float(total[0]) / len(sampled)

        # Kept coarse along y, which saves the memory of a volume.
        scaling = ((1 - PENALTY_SHARE) * weights / spectrum.photons + PENALTY_SHARE) ** -0.5
        position = np.clip((np.arange(len(fy)) + 0.5) * len(scaling) / len(fy) - 0.5, 0, len(scaling) - 1)[
            own
        ]
        first = int(position.min(initial=len(scaling) - 1))
        scaling = scaling[first : max(math.ceil(position.max(initial=0)), first) + 1]
        zoom = (1, grid.shape[2] / scaling.shape[1], grid.shape[0] / scaling.shape[2])
        self.coarse = placed(ndimage.zoom(scaling, zoom, np.float32, order=1, mode="nearest", grid_mode=True))
        self.below, self.above = placed(np.floor(position) - first), placed(np.ceil(position) - first)
        self.fraction = placed(position[:, None, None] % 1)
        inward = _inward(plan)[own, :, None]
        self.taper = placed(RIM_SCALING + (1 - RIM_SCALING) * np.sin(np.pi / 2 * inward))
        self.interior = inward == 1

    def scaling(self, part: slice) -> Floats:
        """The scaling D in these planes of y."""
        below, above = look_up(self.below[part], self.coarse), look_up(self.above[part], self.coarse)
        return (below + (above - below) * self.fraction[part]) * self.taper[part]

    def diagonal_in_metal(self) -> tuple[float, float]:
        """A diagonal element of the Hessian in metal: the data's part, and a whole quadratic penalty's."""
        penalty = 2 * len(self.axes) * self.beta
        return METAL_DATA_SHARE * max(self.typical_curvature - penalty, 0), penalty

    def scale(self, volume: Floats) -> Floats:
        """D times the volume, in place."""
        self.ops.map(lambda block, by: np.multiply(block, by, out=block), volume, Table(self.scaling))
        return volume

    def invert(self, volume: Floats, share: float = 1.0) -> Floats:
        """Apply the filter F alone, for this share of beta. It overwrites its argument."""

        def divide(modes: Floats, *across: Floats) -> None:
            if is_compiled_for(modes):
                _cpu.divide_by_curvature(modes, list(across), self.along, share)
            else:
                modes /= _curvature(list(across), self.along, share)

        spectrum = self.ops.cosine_transform(volume)
        self.ops.map(divide, spectrum, *self.across)
        return self.ops.cosine_transform(spectrum, inverse=True)

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        return self.scale(self.invert(self.scale(copy)))


class MetalPreconditioner(Preconditioner):
    """Adds a diagonal in the skin of metal, where both the data and the penalty are far weaker than usual."""

    def __init__(self, linear: FilterPreconditioner, skin: Array) -> None:
        super().__init__(linear.ops)
        self.linear, self.typical_curvature = linear, linear.typical_curvature
        data, penalty = linear.diagonal_in_metal()
        inverses = 1 / (data + penalty * SKIN_PENALTY_SHARES)
        gains = as_floats(DIAGONAL_DAMPING * (inverses - inverses[0] * (1 - np.arange(256) / 255)))
        gains = linear.ops.put(gains)
        self.diagonal = Table(lambda part: look_up(skin[part], gains))

    def apply(self, copy: Floats, gradient: Floats) -> Floats:
        scaled = self.linear.apply(copy, gradient)
        self.linear.ops.map(
            lambda total, slopes, gains: total + slopes * gains, scaled, gradient, self.diagonal, out=scaled
        )
        return scaled
