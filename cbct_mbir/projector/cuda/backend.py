"""Launches the kernels, splitting by views and by slabs of y whatever does not fit on the device."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.projector.cuda.device import (
    CudaUnavailable,
    choose_device,
    compile_kernels,
    find_nvcc,
    load_driver,
)
from cbct_mbir.projector.cuda.memory import VIEW_BYTES, DeviceMemory, Layout
from cbct_mbir.projector.interface import Backend, Plan, Projector
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Floats, as_floats
from cbct_mbir.runtime.threads import split_range

# As in kernels/device.cuh and stage.cu.
BLOCK_THREADS, PER_THREAD, STAGED_COLUMNS, WARP = 128, 4, 8, 32
GEOMETRY = "56s"
# Pointers come first, because PyCUDA does not align a struct.
SIGNATURES = {
    "stage": f"PPP{GEOMETRY}i",
    "unstage": f"PPP{GEOMETRY}i",
    "forward": f"PPPP{GEOMETRY}iif",
    "adjoint": f"PPPP{GEOMETRY}ii",
    "fdk": f"PPPP{GEOMETRY}ii",
}
VIEWS_PER_LAUNCH = 64  # keeps launches short, for Ctrl-C and for a display's watchdog


class CudaBackend(Backend):
    """One GPU, with its compiled kernels and its buffers."""

    name = "cuda"

    def __init__(self, device: int | None = None, local_rank: int = 0) -> None:
        self.driver = driver = load_driver()
        self.index, self.device = choose_device(driver, device, local_rank)
        find_nvcc()
        try:
            self.context = self.device.retain_primary_context()
            with self._current():
                module = compile_kernels(driver)
                self.kernels = {
                    name: module.get_function(name).prepare(types) for name, types in SIGNATURES.items()
                }
                self.memory = DeviceMemory(driver)
        except driver.Error as error:
            raise CudaUnavailable(
                f"GPU {self.index} cannot be used ({error})", "Is another job holding it?"
            ) from error

    def describe(self) -> str:
        return f"CUDA, GPU {self.index}: {self.device.name()}, {self.device.total_memory() / 2**30:.3g} GiB"

    def upright_projector(self, plan: Plan) -> Projector:
        return CudaProjector(plan, self)

    @contextmanager
    def _current(self) -> Iterator[None]:
        self.context.push()
        try:
            yield
        finally:
            self.context.pop()

    @contextmanager
    def working(self) -> Iterator[DeviceMemory]:
        """Make the GPU's context current, and turn its errors into messages."""
        with self._current():
            try:
                yield self.memory
            except self.driver.Error as error:
                raise InputError(
                    f"GPU {self.index} failed: {error}. Run `cbct-mbir doctor`, or use --backend cpu."
                ) from error

    def launch(
        self, name: str, fastest: int, middle: int, slowest: int, *arguments: object, each: int = PER_THREAD
    ) -> None:
        """Threads run along `fastest`, `each` elements apiece, and then along `middle`."""
        across = min(WARP, 1 << (math.ceil(fastest / each) - 1).bit_length())
        block = (across, BLOCK_THREADS // across, 1)
        grid = (math.ceil(middle / block[1]), slowest, math.ceil(fastest / (across * each)))
        self.kernels[name].prepared_async_call(grid, block, self.memory.stream, *arguments)


class CudaProjector(Projector):
    """Copies each call's arrays to the GPU and back."""

    def __init__(self, plan: Plan, backend: CudaBackend) -> None:
        super().__init__(plan)
        self.backend, self.spans, self.poses = backend, plan.spans(), plan.views()
        nearest = plan.scanner.least_depth_mm - min(plan.radius_mm, plan.grid.radius_range_mm[1])
        # A footprint is drawn for the ray through the voxel's centre, which differs from the wedge's edge.
        self.slack = 1.02 / (1 - min(sum(plan.grid.voxel_mm[1:]) / (2 * nearest), 0.95))

    def _lay_out(self, memory: DeviceMemory, volume: Floats, frames: Floats, views: slice) -> Layout:
        poses, depth = self.poses[views], volume.shape[2]
        if (volume.shape, frames.shape) != (
            self.plan.volume_shape(depth),
            (len(poses), *self.plan.frames_shape(depth)[1:]),
        ):
            raise ValueError("the arrays do not match the projector's geometry")
        layout = memory.lay_out(volume.shape, frames.shape)
        memory.upload(layout.spans, self.spans)
        memory.upload(layout.poses, as_floats(poses))
        return layout

    def _transpose(
        self, name: str, layout: Layout, frames: Floats, chunk: slice, geometry: bytes, oblique: bool
    ) -> None:
        views, rows, columns = frames[chunk].shape
        addresses = (layout.frames, layout.staged, layout.poses + VIEW_BYTES * chunk.start)
        self.backend.launch(
            name, rows, math.ceil(columns / STAGED_COLUMNS), views, *addresses, geometry, oblique, each=1
        )

    def _launches(
        self, layout: Layout, chunk: slice, frame_size: int
    ) -> Iterator[tuple[int, tuple[int, int, int]]]:
        """For each, the number of views and the addresses of staged frames, spans and poses."""
        for part in split_range(chunk.stop - chunk.start, VIEWS_PER_LAUNCH):
            staged, poses = (
                layout.staged + FLOAT_BYTES * frame_size * part.start,
                layout.poses + VIEW_BYTES * (chunk.start + part.start),
            )
            yield part.stop - part.start, (staged, layout.spans, poses)
            self.backend.memory.stream.synchronize()

    def forward(self, volume: Floats) -> Floats:
        volume, geometry = as_floats(volume), self.plan.packed(volume.shape[2])
        frames = np.zeros(self.plan.frames_shape(volume.shape[2]), np.float32)
        _, rows, columns = frames.shape
        with self.backend.working() as memory:
            layout = self._lay_out(memory, volume, frames, slice(None))
            slabs = split_range(len(volume), layout.slab_rows)
            for chunk in split_range(len(frames), layout.views):
                memory.clear(layout.staged, frames[chunk].size)
                for slab in slabs:
                    if len(slabs) > 1 or not chunk.start:
                        memory.upload(layout.slab, volume[slab])
                    for views, addresses in self._launches(layout, chunk, rows * columns):
                        arguments = (layout.slab, *addresses, geometry, slab.start, slab.stop, self.slack)
                        self.backend.launch("forward", rows, columns, views, *arguments)
                self._transpose("unstage", layout, frames, chunk, geometry, oblique=True)
                memory.add_to(frames[chunk], layout.frames)
        return frames

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        frames, geometry = as_floats(frames), self.plan.packed(volume.shape[2])
        _, width, depth = volume.shape
        with self.backend.working() as memory:
            layout = self._lay_out(memory, volume, frames, views)
            chunks = split_range(len(frames), layout.views)
            for slab in split_range(len(volume), layout.slab_rows):
                memory.clear(layout.slab, volume[slab].size)
                for chunk in chunks:
                    if len(chunks) > 1 or not slab.start:
                        memory.upload(layout.frames, frames[chunk])
                        self._transpose("stage", layout, frames, chunk, geometry, oblique=not fdk)
                    for count, addresses in self._launches(layout, chunk, frames[0].size):
                        arguments = (layout.slab, *addresses, geometry, slab.start, count)
                        self.backend.launch(
                            "fdk" if fdk else "adjoint", depth, width, slab.stop - slab.start, *arguments
                        )
                memory.add_to(volume[slab], layout.slab)
