"""Launches the projector's CUDA kernels.

Arrays that are on the GPU stay there. NumPy arrays are copied to it, in chunks of views and slabs of y if
they do not fit whole.
"""

import math
from typing import Any

import numpy as np

from cbct_mbir.projector.interface import Plan, Projector
from cbct_mbir.projector.warp import warped, warped_adjoint
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array, Floats, as_floats
from cbct_mbir.runtime.cuda.array import DeviceArray, placed
from cbct_mbir.runtime.cuda.errors import GpuFull
from cbct_mbir.runtime.cuda.formula import contiguous
from cbct_mbir.runtime.cuda.gpu import LARGEST_GRID, PER_THREAD, WARP, Gpu, Triple, block_for
from cbct_mbir.runtime.cuda.strided import Strided
from cbct_mbir.runtime.threads import split_range

# As in kernels/device.cuh, forward.cu and stage.cu.
ANY_TAPS, FAN_TAPS, MOST_FIXED_TAPS, FORWARD_COLUMNS, STAGED_COLUMNS = 0, 1, 4, 4, 8
VIEWS_PER_LAUNCH = 64  # keeps launches short, for Ctrl-C and for a display's watchdog


def launch_shape(extent: Triple, each: int) -> tuple[Triple, Triple]:
    """The CUDA grid and block that cover `extent`, which is (slowest, middle, fastest).

    One thread handles `each` elements of the fastest axis.
    """
    slowest, middle, fastest = extent
    block = block_for(fastest, each, WARP)
    return (math.ceil(middle / block[1]), slowest, math.ceil(fastest / (block[0] * each))), block


def _launch(
    name: str, extent: Triple, each: int, arrays: list[Strided], signature: str, *rest: object
) -> None:
    """Launch a kernel on `arrays`. Their pointers come first, because PyCUDA does not align a struct."""
    addresses = [array.address for array in arrays]
    arrays[0].gpu.launch(name, "P" * len(arrays) + signature, *launch_shape(extent, each), *addresses, *rest)


def _taps(widest: float, count: int) -> int:
    """Choose the kernel's number of taps, where one output covers at most `widest` of `count` inputs."""
    taps = math.ceil(widest * (1 + 1e-6)) + 1
    return taps if taps <= min(MOST_FIXED_TAPS, count) else ANY_TAPS


def kernel_names(plan: Plan) -> dict[str, str]:
    """The names of the `forward`, `adjoint` and `fdk` kernels that suit this plan."""
    if plan.scanner.is_fan_beam:
        return {name: f"{name}_{FAN_TAPS}" for name in ("forward", "adjoint", "fdk")}
    depth, focal_rows = plan.views()[:, [3, 6]].T.astype(float)
    reach, height = min(plan.radius_mm, plan.grid.radius_range_mm[1]), plan.grid.voxel_mm[0]
    fewest_rows, most_rows = (height * focal_rows / (depth + side * reach) for side in (1, -1))  # per slice
    return {
        "forward": f"forward_{_taps(1 / fewest_rows.min(), plan.grid.shape[0])}",
        "adjoint": f"adjoint_{_taps(most_rows.max(), plan.scanner.shape[0])}",
        "fdk": "fdk_2",
    }


class CudaProjector(Projector):
    """Projects on a GPU. NumPy arguments give NumPy results, and GPU arguments give GPU results."""

    def __init__(self, plan: Plan, gpu: Gpu) -> None:
        super().__init__(plan)
        self.gpu, self.kernels = gpu, kernel_names(plan)
        self.each = 1 if plan.scanner.is_fan_beam else PER_THREAD
        self.spans = placed(gpu, plan.spans().view(np.float32))  # only the kernels read them, as integers
        self.poses = placed(gpu, plan.views())
        nearest = plan.scanner.least_depth_mm - min(plan.radius_mm, plan.grid.radius_range_mm[1])
        # Widens the wedge of voxels that the forward kernel visits for a detector column. A footprint is
        # computed along the ray through the voxel's centre, which is not parallel to the wedge's edge.
        self.slack = 1.02 / (1 - min(sum(plan.grid.voxel_mm[1:]) / (2 * nearest), 0.95))

    def parts(self, volume: Floats, frames: Floats, views: int) -> tuple[list[slice], list[slice]]:
        """The slabs of y and the chunks of views that fit on the GPU at once."""
        depth = volume.shape[2]
        expected = (self.plan.volume_shape(depth), (views, *self.plan.frames_shape(depth)[1:]))
        if (volume.shape, frames.shape) != expected:
            raise ValueError("the arrays do not match the projector's geometry")
        for array in (volume, frames):
            if isinstance(array, DeviceArray):
                array.storage.compute()  # so that its memory is taken before the room is counted
        is_resident, room = isinstance(volume, DeviceArray), self.gpu.room
        plane = 0 if is_resident else FLOAT_BYTES * volume[0].size
        frame = FLOAT_BYTES * frames[0].size * (1 if isinstance(frames, DeviceArray) else 2)  # 2: staged too
        if room < plane + frame:
            raise GpuFull(
                f"The GPU has {max(room, 0) / 2**20:.3g} MiB free, but one view and one row of voxels take "
                f"{(plane + frame) / 2**20:.3g} MiB. Free it, or use --backend cpu."
            )
        # The volume gets memory first, since splitting it means sending the frames again for each slab.
        for_views = max(min(frame * views, room // 4), frame)
        planes = min((room - for_views) // plane if plane else len(volume), len(volume), LARGEST_GRID)
        planes = max(planes, 1)
        most_views = VIEWS_PER_LAUNCH if planes == len(volume) else LARGEST_GRID
        return split_range(len(volume), planes), split_range(
            views, min((room - planes * plane) // frame, most_views)
        )

    def _there(self, array: Any) -> DeviceArray:
        return contiguous(placed(self.gpu, array if isinstance(array, DeviceArray) else as_floats(array)))

    def _zeros(self, shape: tuple[int, ...]) -> DeviceArray:
        array = DeviceArray.empty(self.gpu, shape)
        array[...] = 0
        return array

    def _transpose(
        self, name: str, frames: Strided, staged: Strided, poses: Strided, *options: object
    ) -> None:
        views, rows, columns = frames.shape
        extent = (views, math.ceil(columns / STAGED_COLUMNS), rows)
        _launch(name, extent, 1, [frames, staged, poses], "56si", *options)

    def project_slab(self, slab: Strided, planes: slice, staged: Strided, poses: Strided) -> None:
        """Add the projection of a slab, the volume's `planes`, to staged frames [view, column, row]."""
        options = (self.plan.packed(slab.shape[2]), planes.start, planes.stop, self.slack)
        for views in split_range(len(staged), VIEWS_PER_LAUNCH):
            arrays = [slab, staged[views], self.spans, poses[views]]
            extent = (views.stop - views.start, math.ceil(staged.shape[1] / FORWARD_COLUMNS), staged.shape[2])
            _launch(self.kernels["forward"], extent, self.each, arrays, "56siif", *options)
            self.gpu.keep_pace()

    def forward(self, volume: Floats) -> Floats:
        shape = self.plan.frames_shape(volume.shape[2])
        is_resident = isinstance(volume, DeviceArray)
        frames: Any = DeviceArray.empty(self.gpu, shape) if is_resident else np.zeros(shape, np.float32)
        views, rows, columns = frames.shape
        slabs, chunks = self.parts(volume, frames, views)
        whole = self._there(volume) if len(slabs) == 1 else None

        def project(chunk: slice) -> None:
            poses = self.poses[chunk]
            staged = self._zeros((len(poses), columns, rows))
            for planes in slabs:
                self.project_slab(
                    self._there(volume[planes]) if whole is None else whole, planes, staged, poses
                )
            target = frames[chunk]
            there = target if isinstance(target, DeviceArray) else DeviceArray.empty(self.gpu, target.shape)
            self._transpose("unstage", there, staged, poses, self.plan.packed(volume.shape[2]), True)
            if there is not target:
                there.add_to(target)

        for chunk in chunks:
            project(chunk)
        return frames  # type: ignore[no-any-return]

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        poses, geometry = self.poses[views], self.plan.packed(volume.shape[2])
        kernel, (_, rows, columns) = self.kernels["fdk" if fdk else "adjoint"], frames.shape
        slabs, chunks = self.parts(volume, frames, len(poses))

        def stage(chunk: slice) -> DeviceArray:
            staged = DeviceArray.empty(self.gpu, (chunk.stop - chunk.start, columns, rows))
            self._transpose("stage", self._there(frames[chunk]), staged, poses[chunk], geometry, not fdk)
            return staged

        whole = stage(chunks[0]) if len(chunks) == 1 else None

        def add_chunk(slab: Any, first_plane: int, chunk: slice) -> None:
            staged = stage(chunk) if whole is None else whole
            for part in split_range(len(staged), VIEWS_PER_LAUNCH):
                arrays = [slab, staged[part], self.spans, poses[chunk][part]]
                _launch(
                    kernel,
                    slab.shape,
                    self.each,
                    arrays,
                    "56sii",
                    geometry,
                    first_plane,
                    part.stop - part.start,
                )
                self.gpu.keep_pace()

        def add_slab(planes: slice) -> None:
            target: Any = volume[planes]
            there = target if isinstance(target, DeviceArray) else self._zeros(target.shape)
            for chunk in chunks:
                add_chunk(there, planes.start, chunk)
            if there is not target:
                there.add_to(target)

        for planes in slabs:
            add_slab(planes)


def _warped(
    frames: DeviceArray, matrices: Array, shape: tuple[int, int], *, repeats_rows: bool = False
) -> Any:
    result = DeviceArray.empty(frames.gpu, (len(frames), *shape))
    arrays: list[Strided] = [contiguous(frames), result, placed(frames.gpu, matrices)]
    _launch("warp", (len(frames), *shape), 1, arrays, "5i", *frames.shape[1:], *shape, repeats_rows)
    return result


def _warped_adjoint(frames: DeviceArray, matrices: Array, shape: tuple[int, int]) -> Any:
    result = DeviceArray.empty(frames.gpu, (len(frames), *shape))
    arrays: list[Strided] = [result, contiguous(frames), placed(frames.gpu, matrices)]
    _launch("warp_adjoint", (len(frames), *shape), 1, arrays, "4i", *shape, *frames.shape[1:])
    return result


warped.register(DeviceArray, _warped)
warped_adjoint.register(DeviceArray, _warped_adjoint)
