"""The interface that every back end implements, and the projector for tilted detectors."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.geometry.poses import UP, dot, length, unit
from cbct_mbir.projector.warp import is_upright, upright_twin, warped, warped_adjoint
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats, as_floats, constant
from cbct_mbir.runtime.blocks import zeros_beside
from cbct_mbir.runtime.chunks import own_chunks


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The geometry of one system matrix: a scanner and a grid.

    Voxel columns whose centres lie beyond `radius_mm` of the axis are left out.
    """

    scanner: Scanner
    grid: Grid
    radius_mm: float = float("inf")

    def __post_init__(self) -> None:
        reach = min(self.radius_mm, self.grid.radius_range_mm[1]) + max(self.grid.voxel_mm[1:])
        if reach >= self.scanner.least_depth_mm:
            raise InputError(
                f"The volume reaches {reach:g} mm from the axis, so the source, at "
                f"{self.scanner.least_depth_mm:g} mm, would pass through it. "
                "Check volume.shape, volume.voxel_mm and geometry.source_to_axis_mm."
            )

    def takes_part(self) -> Array:
        """A mask [y, x] of the voxel columns within `radius_mm` of the axis."""
        return self.grid.radii_mm() <= self.radius_mm

    def spans(self) -> np.ndarray[tuple[int, int], np.dtype[np.int32]]:
        """The range of x within `radius_mm` of the axis, as (start, stop) for each y."""
        inside = self.takes_part()
        first = inside.argmax(axis=1)
        return np.stack([first, first + inside.sum(axis=1)], axis=1).astype(np.int32)

    def views(self) -> Floats:
        """Each view's geometry, as `struct View` of kernels/footprint.h. The detector must be upright."""
        (rows, columns), (source, centre, column_step, row_step) = self.scanner.shape, self.scanner.vectors
        pitch, ray = (length(row_step), length(column_step[:, :2])), centre - source
        across = unit(column_step * (1 - UP))
        inward = np.cross(UP, across)
        parts = (
            *across.T[:2],
            dot(source, across),
            -dot(source, inward),
            source[:, 2],
            dot(ray, inward) / pitch[1],
            dot(ray, inward) / pitch[0],
            columns / 2 - dot(ray, across) / pitch[1],
            rows / 2 - ray[:, 2] / pitch[0],
        )
        return as_floats(np.stack(parts, axis=1))

    def volume_shape(self, depth: int) -> tuple[int, int, int]:
        """A volume's shape, (y, x, z). In fan-beam, z is replaced by the `depth` images of a batch."""
        height, width, slices = self.grid.native_shape
        return (height, width, depth if self.scanner.is_fan_beam else slices)

    def frames_shape(self, depth: int) -> tuple[int, int, int]:
        """The frames' shape, (views, rows, columns). In fan-beam, rows are the `depth` images of a batch."""
        views, rows, columns = self.scanner.frames_shape
        return (views, depth if self.scanner.is_fan_beam else rows, columns)

    def packed(self, depth: int) -> bytes:
        """`struct Geometry` of kernels/footprint.h, for volumes with `depth` slices or images."""
        scanner, grid = self.scanner, self.grid
        rows, depth = self.frames_shape(depth)[1], self.volume_shape(depth)[2]
        counts = (
            grid.shape[2],
            grid.shape[1],
            depth,
            scanner.shape[1],
            rows,
            scanner.is_fan_beam,
            scanner.is_helical,
        )
        lengths = (
            grid.origin_mm[2],
            grid.origin_mm[1],
            grid.bounds_mm(0)[0],
            *reversed(grid.voxel_mm),
            scanner.source_to_axis_mm,
        )
        return np.array(counts, np.int32).tobytes() + np.array(lengths, np.float32).tobytes()


class Projector(ABC):
    """The system matrix A, in mm, from volumes [y, x, z] to frames [view, row, column].

    Arrays are C-ordered float32: either all NumPy's, or all from the back end's `array_ops`. In fan-beam, the
    volume's last axis and the frames' rows hold any number of independent images.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def forward(self, volume: Floats) -> Floats:
        """Project a volume: A x."""

    @abstractmethod
    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None: ...

    def add_forward(self, volume: Floats, frames: Floats) -> None:
        """Add a volume's projection to `frames`: frames += A x."""
        frames += self.forward(volume)

    def adjoint(self, frames: Floats) -> Floats:
        """Backproject frames: A^T y."""
        volume = zeros_beside(frames, self.plan.volume_shape(frames.shape[1]))
        self._add_back(frames, slice(None), volume, fdk=False)
        return volume

    def accumulate_fdk(self, frames: Floats, views: slice, volume: Floats) -> None:
        """Add FDK's backprojection of `frames`, which are the scan's `views`, to `volume`.

        Frames are interpolated linearly and weighted by (SAD / depth)^2. Columns beyond the detector are
        zero. Rows beyond it are zero for a helix, and otherwise repeat the nearest row.
        """
        self._add_back(frames, views, volume, fdk=True)


class Backend(ABC):
    """A device that computes projections: the CPU or one GPU."""

    name: str

    @property
    def identity(self) -> str:
        """A name for the device, which is the same on all the ranks that share it."""
        return self.name

    @property
    def room(self) -> float:
        """How many more floats fit in the device's memory. Infinite if it has no memory of its own."""
        return math.inf

    @property
    def solve_bytes(self) -> float:
        """The most memory that a solve may need and still be kept on the device. It is fixed for a job."""
        return math.inf

    def claim_memory(self, sharers: int) -> None:  # noqa: B027
        """Limit this process to an equal share of the device's memory, among `sharers` ranks."""

    def array_ops(self, held: float, smallest_block: int, temporaries: float) -> ArrayOps:
        """Choose where a computation keeps its arrays: on the device if they fit, or else on the host.

        The computation keeps `held` floats throughout, and makes `temporaries` copies of each block, which
        has at least `smallest_block` elements.
        """
        return HOST

    @abstractmethod
    def describe(self) -> str:
        """A line for the log that describes the device."""

    @abstractmethod
    def upright_projector(self, plan: Plan) -> Projector:
        """Make the projector for a plan whose detector is upright in every view (see `warp.is_upright`)."""

    def projector(self, plan: Plan) -> Projector:
        """Make the projector for any plan, whether its detector is upright or tilted."""
        return self.upright_projector(plan) if is_upright(plan.scanner) else TiltedProjector(plan, self)


def consecutive_runs(views: Array) -> list[tuple[slice, slice]]:
    """Each run of consecutive numbers among these rising views: its place among them, and in the scan."""
    edges = [0, *(np.flatnonzero(np.diff(views) > 1) + 1).tolist(), len(views)]
    return [(slice(a, b), slice(int(views[a]), int(views[a]) + b - a)) for a, b in pairwise(edges)]


@dataclass(frozen=True)
class _Chunk:
    """The projector for some views of the upright twin."""

    projector: Projector
    runs: list[tuple[slice, slice]]  # each run of consecutive views: its place in the chunk, and in the scan


class TiltedProjector(Projector):
    """The projector for a detector that is not upright.

    It projects onto an upright twin of the detector, and resamples the result onto the real pixels. Only the
    model is resampled, so the data keep their own blur and noise.
    """

    def __init__(self, plan: Plan, backend: Backend) -> None:
        super().__init__(plan)
        twin, matrices = upright_twin(plan.scanner)
        self.matrices, self.inverses = (constant(as_floats(m)) for m in (matrices, np.linalg.inv(matrices)))
        self.twin, self.backend = replace(plan, scanner=twin), backend
        self.upright = backend.upright_projector(self.twin)

    @cached_property
    def _chunks(self) -> list[_Chunk]:
        """The twin's views in chunks, so that its frames are never all in memory.

        Views a quarter turn apart stay together, since the CPU kernels compute one footprint for them all.
        """
        scanner, chunks = self.twin.scanner, []
        order = np.argsort(np.round(np.mod(scanner.angles_deg, 90), 4) % 90, kind="stable")
        for part in own_chunks(scanner.frames_shape):
            views = np.sort(order[part])
            plan = replace(self.twin, scanner=scanner.select_views(views))
            chunks.append(_Chunk(self.backend.upright_projector(plan), consecutive_runs(views)))
        return chunks

    def forward(self, volume: Floats) -> Floats:
        shape = self.plan.frames_shape(volume.shape[2])
        if len(self._chunks) == 1:
            return warped(self.upright.forward(volume), self.matrices, shape[1:])
        frames = zeros_beside(volume, shape)
        for chunk in self._chunks:
            upright = chunk.projector.forward(volume)
            for place, views in chunk.runs:
                frames[views] = warped(upright[place], self.matrices[views], shape[1:])
            del upright  # free it before the next is allocated
        return frames

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        shape, first = self.twin.frames_shape(volume.shape[2])[1:], views.indices(self.plan.scanner.views)[0]
        if fdk:
            repeats = not self.plan.scanner.is_helical
            for part in own_chunks((len(frames), *shape)):
                own = slice(first + part.start, first + part.stop)
                carried = warped(frames[part], self.inverses[own], shape, repeats_rows=repeats)
                self.upright._add_back(carried, own, volume, fdk=True)
            return
        for chunk in self._chunks:  # unlike FDK, the adjoint always takes all the views
            upright = zeros_beside(frames, (chunk.projector.plan.scanner.views, *shape))
            for place, own in chunk.runs:
                upright[place] = warped_adjoint(frames[own], self.matrices[own], shape)
            chunk.projector._add_back(upright, slice(None), volume, fdk=False)
            del upright
