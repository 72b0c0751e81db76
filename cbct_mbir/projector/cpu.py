"""The CPU back end: the C++ in kernels/cpu."""

from functools import cached_property

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.geometry.poses import UP, dot, unit
from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.interface import Backend, Plan, Projector
from cbct_mbir.runtime import _cpu, threads
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.compiled import KERNELS


def slice_matrices(scanner: Scanner, grid: Grid) -> Floats:
    """For each view, the map from (x, y, 1) in the first slice to (column, row, 1) times relative depth."""
    vectors, (z, y, x), (_, dy, dx) = scanner.vectors, grid.origin_mm, grid.voxel_mm
    from_source = np.zeros((scanner.views, 3, 3))
    from_source[:, 0, 0], from_source[:, 1, 1], from_source[:, :, 2] = dx, dy, (x, y, z) - vectors.source
    if scanner.is_fan_beam:
        from_source[:, 2, 2] = 0
    matrices = np.linalg.inv(vectors.rays(scanner.shape)) @ from_source
    to_detector = dot(vectors.centre - vectors.source, unit(vectors.normal * (1 - UP)))
    return as_floats(matrices * (to_detector / scanner.source_to_axis_mm)[:, None, None])


class CpuProjector(Projector):
    """Calls the C++ kernels, on all the process's threads."""

    def __init__(self, plan: Plan, kernels: str) -> None:
        super().__init__(plan)
        self.kernels = kernels
        self.spans, self.poses = plan.spans(), plan.views()

    def forward(self, volume: Floats) -> Floats:
        frames = np.empty(self.plan.frames_shape(volume.shape[2]), np.float32)
        self._project(volume, frames, adds=False)
        return frames

    def add_forward(self, volume: Floats, frames: Floats) -> None:
        self._project(volume, frames, adds=True)

    def _project(self, volume: Floats, frames: Floats, *, adds: bool) -> None:
        geometry = self.plan.packed(volume.shape[2])
        _cpu.forward(
            geometry,
            self.spans,
            self.poses,
            as_floats(volume),
            frames,
            threads.thread_count(),
            self.kernels,
            adds,
        )

    @cached_property
    def _matrices(self) -> Floats:
        return slice_matrices(self.plan.scanner, self.plan.grid)

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        scanner = self.plan.scanner
        if fdk and volume.shape[2] == 1 and not scanner.is_fan_beam:
            arrays = (as_floats(frames), as_floats(self._matrices[views]), self.spans, volume[..., 0])
            _cpu.fdk_slice(*arrays, not scanner.is_helical, threads.thread_count(), self.kernels)
            return
        geometry, poses = self.plan.packed(volume.shape[2]), as_floats(self.poses[views])
        _cpu.back(
            geometry,
            self.spans,
            poses,
            as_floats(frames),
            volume,
            threads.thread_count(),
            self.kernels,
            fdk,
        )


class BundledProjector(CpuProjector):
    """The same, except that FDK's backprojection goes through these bundles of views."""

    def __init__(self, plan: Plan, kernels: str, bundles: Bundles) -> None:
        super().__init__(plan, kernels)
        self.bundles = bundles

    def accumulate_fdk(self, frames: Floats, views: slice, volume: Floats) -> None:
        bundles = self.bundles
        _cpu.fdk_bundled(
            self.plan.packed(volume.shape[2]),
            self.spans,
            self.poses[views],
            as_floats(frames),
            volume,
            bundles.of_view[views],
            bundles.weights[views],
            bundles.nodes,
            bundles.dithers,
            bundles.tile,
            bundles.phases,
            threads.thread_count(),
            self.kernels,
        )


class CpuBackend(Backend):
    """Projects on the CPU. `kernels` names an instruction set in `KERNELS`; by default the fastest."""

    name = "cpu"

    def __init__(self, kernels: str = KERNELS[0]) -> None:
        self.kernels = kernels

    def describe(self) -> str:
        count = threads.thread_count()
        return f"CPU, {self.kernels} kernels, {count} thread{'s' * (count > 1)}"

    def upright_projector(self, plan: Plan) -> Projector:
        return CpuProjector(plan, self.kernels)
