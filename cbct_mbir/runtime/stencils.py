"""The compiled kernels that combine neighbouring voxels, with one interface for the host and a GPU.

Blocks are contiguous planes [y, x, z]. Their own planes begin at `first`, and any others are neighbours. The
callers in `recon` have the same arithmetic in NumPy's terms, for arrays that the kernels cannot take.
"""

from functools import singledispatch
from typing import Any

import numpy as np

from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.compiled import KERNELS, is_compiled_for

Sums = tuple[float, ...]  # a value, a slope and a curvature


class Stencils:
    """The host's kernels, from kernels/cpu. `runtime.cuda.stencils` overrides each for a GPU."""

    def add_roughness(
        self, planes: Floats, first: int, target: Floats, beta: float, threshold: float
    ) -> None:
        """Add the gradient of Huber's penalty on each pair of neighbours."""
        _cpu.add_roughness(planes, first, target, beta, threshold)

    def add_weighted_roughness(
        self, planes: Floats, weights: Floats, first: int, target: Floats, beta: float
    ) -> None:
        """Add the gradient of the quadratic penalty in which a pair has the mean of its voxels' weights."""
        _cpu.add_weighted_roughness(planes, weights, first, target, beta)

    def huber_stiffness(self, planes: Floats, first: int, target: Floats, threshold: float) -> None:
        """Store psi'(g) / g, where g is the size of each voxel's gradient."""
        _cpu.huber_stiffness(planes, first, target, threshold)

    def roughness_along(
        self, planes: Floats, moving: Floats, own: slice, step: float, threshold: float
    ) -> Sums:
        """The parabola above Huber's penalty on the pairs that begin in `own`, at `step` along `moving`."""
        return tuple(_cpu.roughness_along(planes, moving, own.start, own.stop, step, threshold))

    def huber_along(self, planes: Floats, moving: Floats, own: slice, step: float, threshold: float) -> Sums:
        """The same for Huber's penalty on each voxel's gradient."""
        return tuple(_cpu.huber_along(planes, moving, own.start, own.stop, step, threshold))

    def admm_memory(self, volume: Floats) -> Array:
        """Zeros for each pair of neighbours, packed into four axes, of which the first is y."""
        return np.zeros((len(volume), 2, *volume.shape[1:]), np.uint32)

    def add_admm_moves(self, step: Floats, memory: Array, relaxation: float) -> None:
        """Add the step's differences to the memory. `step` has the memory's planes, and the next if any."""
        for axis, planes in enumerate((None, len(memory), len(memory))):
            _cpu.add_admm_moves(step[:planes], memory, axis, relaxation, KERNELS[0])

    def add_admm_pulls(
        self,
        stiffness: Floats,
        memory: Array,
        total: Floats,
        weights: tuple[float, float],
        beta: float,
        relaxation: float,
    ) -> None:
        """Add each pair's pull to `total`, and carry the memory from one of ADMM's `weights` to the next."""
        for axis, planes in enumerate((None, len(memory), len(memory))):
            numbers = (*weights, beta, relaxation, KERNELS[0])
            _cpu.add_admm_pulls(stiffness[:planes], memory, total[:planes], axis, *numbers)

    def add_layer(
        self, source: Floats, weights: Floats, bias: Floats, state: Floats, rectified: Floats
    ) -> None:
        """Add a network's convolution of `source`, and its bias, to `state`. Store the positive part too."""
        _cpu.add_layer(source, weights, bias, state, rectified, KERNELS[0])


HOST_STENCILS = Stencils()


@singledispatch
def stencils_for(array: Any) -> Stencils | None:
    """The kernels that work on this array where it lies, if any do."""
    return HOST_STENCILS if is_compiled_for(array) else None
