"""Holds the frequencies that a circular orbit does not measure near their values in the first image.

At height z no ray sees a frequency with |f_xy| < |f_z| z / SAD: thin, wide layers. Left to the roughness
penalty, they take hundreds of iterations, and grow into horizontal streaks wherever real data disagree with
the model. The term is |T (x - x0)|^2 / 2, and vanishes in the orbit's plane.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from cbct_mbir.geometry import Grid
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.objective.terms import Parabola, Penalty
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.blocks import block_inner

CONE_STRENGTH = 0.5  # relative to the data's weight on the measured frequencies next to the cone
MOST_MODES = 64  # cosines along x and along y, which keeps T far cheaper than a projection


def _cosines(count: int, modes: int) -> Floats:
    return np.ascontiguousarray(fft.idct(np.eye(modes, count, dtype=np.float32), axis=1, norm="ortho"))


def _along_first(matrix: Floats, values: Floats) -> Floats:
    """The matrix, applied to the first of three axes."""
    return (matrix @ values.reshape((len(values), values[0].size))).reshape((len(matrix), *values.shape[1:]))


class MissingCone(Penalty):
    """The penalty |T (x - x0)|^2 / 2, where x0 is `first_image`. Every rank holds all of T's few modes."""

    def __init__(
        self,
        spectrum: DataSpectrum,
        grid: Grid,
        first_image: Floats,
        ops: ArrayOps = HOST,
        whole: Grid | None = None,
    ) -> None:
        """If `grid` is one slab of `whole`, it gets its part of the penalty that `whole` would have."""
        self.ops, whole = ops, whole or grid
        heights, all_heights = (
            np.abs(each.centres_mm(0) - spectrum.scanner.height_mm) for each in (grid, whole)
        )
        self.heights = ops.put(as_floats(heights / max(all_heights.max(), 1e-9)))
        fz, fy, fx = spectrum.cosine_frequencies(grid)
        cone = fz * spectrum.scanner.missing_cone_slope(whole)
        fy, fx = (f[f <= 1.5 * cone[-1]][:MOST_MODES] for f in (fy, fx))
        self.along_y = ops.put(_cosines(grid.shape[1], len(fy))[:, ops.own_planes(grid.shape[1])])
        self.along_x = ops.put(_cosines(grid.shape[2], len(fx)))
        radial2 = (fy[:, None] ** 2 + fx**2)[..., None]
        # A cone narrower than the finest frequency step of the field is no gap at all.
        blur2 = (0.5 / spectrum.scanner.field_radius_mm) ** 2
        missing = cone**2 / (cone**2 + blur2) * np.exp(-radial2 / (cone**2 + blur2 / 4))
        data = spectrum.radial(np.sqrt(radial2 + (cone / 2) ** 2)) * spectrum.axial(fz)
        self.gains = ops.put(as_floats(np.sqrt(CONE_STRENGTH * missing * data)))
        self.target = self.modes(ops.put(first_image))

    def modes(self, volume: Floats) -> Floats:
        """T x: the volume's lowest in-plane cosine modes, weighted by their depth in the missing cone."""
        narrow = self.ops.each(lambda block: self.along_x @ block, volume)
        modes = (
            _along_first(self.along_y, np.concatenate(narrow)) if narrow else self.ops.zeros(self.gains.shape)
        )
        self.ops.add_over_ranks(modes)
        modes *= self.heights
        return self.ops.cosine_transform(modes, axes=[2]) * self.gains

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        modes = self.ops.cosine_transform(
            (self.modes(volume) - self.target) * self.gains, axes=[2], inverse=True
        )
        narrow = _along_first(self.along_y.swapaxes(0, 1), modes * self.heights)
        across = self.along_x.swapaxes(0, 1)
        self.ops.map(lambda block, planes: np.add(block, across @ planes, out=block), gradient, narrow)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        offset, change = self.modes(volume) - self.target, self.modes(direction)
        return Parabola(
            block_inner(offset, offset) / 2, block_inner(offset, change), block_inner(change, change)
        ).moved
