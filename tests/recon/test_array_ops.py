"""The solver and its terms touch volumes only through `ArrayOps`, so they run on volumes that are split
up.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.problem import set_up
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.array_ops import ArrayOps, Halo, HaloBlock, Table
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from tests.builders import relative_error, scan_of
from tests.scans import AIR, EXACT, small_frames


class Slabs:
    """A volume in three separate parts along y, as three ranks would hold it. It has no arithmetic or
    indexing.
    """

    def __init__(self, volume):
        self.parts = [part.copy() for part in np.array_split(volume, 3)]

    def joined(self):
        return np.concatenate(self.parts)

    def __array__(self, *_, **__):
        raise AssertionError("A split volume was used as a NumPy array.")


class SlabOps(ArrayOps):
    """Halos are copies, as they would be between ranks. Frames stay whole, as each rank's views do."""

    def zeros_like(self, array, dtype=np.float32):
        return (
            Slabs(np.zeros_like(array.joined(), dtype))
            if isinstance(array, Slabs)
            else np.zeros_like(array, dtype)
        )

    def _each(self, function, operands):
        first = operands[0].array if isinstance(operands[0], Halo) else operands[0]
        if not isinstance(first, Slabs):
            yield function(
                *(each.planes(slice(None)) if isinstance(each, Table) else each for each in operands)
            )
            return
        start = 0
        for index, part in enumerate(first.parts):
            planes = slice(start, start + len(part))
            blocks = [self._block(operand, index, planes) for operand in operands]
            result = function(*blocks)
            for operand, block in zip(operands, blocks, strict=True):
                if isinstance(operand, Halo) and operand.adds_to_next:
                    operand.array.parts[index][...] = block.planes[block.own]
                    for following in operand.array.parts[index + 1 : index + 2]:
                        following[0] = block.planes[-1]
            yield result
            start = planes.stop

    @staticmethod
    def _block(operand, index, planes):
        if isinstance(operand, Table):
            return operand.planes(planes)
        if isinstance(operand, Halo):
            first = max(planes.start - 1, 0)
            own = slice(planes.start - first, planes.stop - first)
            return HaloBlock(operand.array.joined()[first : planes.stop + 1], own)
        return operand.parts[index]

    def map(self, function, *operands, out=None):
        for index, result in enumerate(self._each(function, operands)):
            if out is not None:
                (out.parts[index] if isinstance(out, Slabs) else out)[...] = result

    def collect(self, function, *operands):
        return np.concatenate(list(self._each(function, operands)))

    def cosine_transform(self, volume, *, inverse=False):
        return Slabs((fft.idctn if inverse else fft.dctn)(volume.joined(), norm="ortho"))


class SlabProjector:
    def __init__(self, whole):
        self.whole, self.plan = whole, whole.plan

    def forward(self, volume):
        return self.whole.forward(volume.joined())

    def adjoint(self, frames):
        return Slabs(self.whole.adjoint(frames))


@pytest.mark.parametrize(
    "settings", [{"method": "correlated"}, {"method": "one-stage", "penalty": "huber", "non_negative": True}]
)
def test_a_split_volume_gives_the_same_iterates(settings):
    system = {"detector_blur_fwhm_mm": 0.7, "source_blur_fwhm_mm": 0.9}
    settings = {**settings, "resolution_mm": 1.0, "tolerance": 0, "max_iterations": 5}
    scan = scan_of(EXACT, small_frames(), AIR, system=system, reconstruction=settings)
    whole, ops = reconstruct(scan, CpuBackend()), SlabOps()

    problem = set_up(scan, whole.grid, whole.grid, CpuBackend(), SINGLE_PROCESS, Checkpointer())
    objective, preconditioner = problem.solver.objective, problem.solver.preconditioner
    for user in (
        objective.data,
        *objective.penalties,
        preconditioner,
        getattr(preconditioner, "linear", preconditioner),
    ):
        user.ops = ops
    split = replace(objective, projector=SlabProjector(objective.projector), ops=ops)
    state = SolverState.at(Slabs(problem.state.volume), ops)
    replace(problem.solver, objective=split).run(state, 0, 5, Checkpointer())

    volume = state.volume.joined()[problem.visible].transpose(2, 0, 1)
    seen = whole.grid.radii_mm() <= scan.scanner.field_radius_mm
    assert relative_error(volume[:, seen], whole.volume[:, seen]) < 1e-4
    np.testing.assert_allclose(state.steps, whole.history["step"], rtol=1e-2)
