"""The CPU back end: the C++ in kernels/cpu."""

import numpy as np

from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.interface import Backend, Plan, Projector
from cbct_mbir.runtime import _cpu, threads
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.compiled import KERNELS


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

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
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
