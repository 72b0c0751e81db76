"""What every back end offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Plan:
    """One system matrix. Voxel columns whose centres lie beyond `radius_mm` of the axis take no part."""

    scanner: Scanner
    grid: Grid
    radius_mm: float = float("inf")

    def __post_init__(self) -> None:
        reach = min(self.radius_mm, self.grid.radius_range_mm[1]) + max(self.grid.voxel_mm[1:])
        if reach >= self.scanner.source_to_axis_mm:
            raise InputError(
                f"The volume reaches {reach:g} mm from the axis, so the source, at "
                f"{self.scanner.source_to_axis_mm:g} mm, would pass through it. "
                "Check volume.shape, volume.voxel_mm and geometry.source_to_axis_mm."
            )

    def spans(self) -> np.ndarray[tuple[int, int], np.dtype[np.int32]]:
        """For each y, the first x that takes part and the one after the last."""
        inside = self.grid.radii_mm() <= self.radius_mm
        first = inside.argmax(axis=1)
        return np.stack([first, first + inside.sum(axis=1)], axis=1).astype(np.int32)

    def directions(self) -> Floats:
        """The cosine and sine of each view's angle."""
        radians = np.radians(self.scanner.angles_deg)
        return np.stack([np.cos(radians), np.sin(radians)], axis=1).astype(np.float32)

    def volume_shape(self, depth: int) -> tuple[int, int, int]:
        """(y, x, z). In fan-beam the last is `depth`, the number of images in a batch."""
        height, width, slices = self.grid.native_shape
        return (height, width, depth if self.scanner.is_fan_beam else slices)

    def frames_shape(self, depth: int) -> tuple[int, int, int]:
        """(views, rows, columns). In fan-beam the rows are the `depth` images of a batch."""
        views, rows, columns = self.scanner.frames_shape
        return (views, depth if self.scanner.is_fan_beam else rows, columns)

    def packed(self, depth: int) -> bytes:
        """`struct Geometry` of kernels/footprint.h, for volumes with `depth` slices or images."""
        scanner, grid = self.scanner, self.grid
        rows, depth = self.frames_shape(depth)[1], self.volume_shape(depth)[2]
        counts = (grid.shape[2], grid.shape[1], depth, scanner.shape[1], rows, scanner.is_fan_beam)
        lengths = (
            grid.origin_mm[2],
            grid.origin_mm[1],
            grid.bounds_mm(0)[0],
            *reversed(grid.voxel_mm),
            scanner.source_to_axis_mm,
            scanner.source_to_detector_mm / scanner.pixel_mm[1],
            scanner.source_to_detector_mm / scanner.pixel_mm[0],
            scanner.axis_column + 0.5,
            rows - 0.5 - scanner.central_row,
        )
        return np.array(counts, np.int32).tobytes() + np.array(lengths, np.float32).tobytes()


class Projector(ABC):
    """A, in mm, between C-ordered float32 volumes [y, x, z] and frames [view, row, column].

    In fan-beam the volume's last axis and the frames' rows hold any number of independent images.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

    @abstractmethod
    def forward(self, volume: Floats) -> Floats:
        """A x."""

    @abstractmethod
    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None: ...

    def adjoint(self, frames: Floats) -> Floats:
        """A^T y."""
        volume = np.zeros(self.plan.volume_shape(frames.shape[1]), np.float32)
        self._add_back(frames, slice(None), volume, fdk=False)
        return volume

    def accumulate_fdk(self, frames: Floats, views: slice, volume: Floats) -> None:
        """Add these views to `volume`, interpolated linearly and weighted by (SAD / depth)^2.

        Columns beyond the detector count as zero; rows beyond it repeat the nearest one.
        """
        self._add_back(frames, views, volume, fdk=True)


class Backend(ABC):
    """Where projections are computed."""

    name: str
    ops: ArrayOps = HOST  # for the arrays that its projectors take and give

    @abstractmethod
    def describe(self) -> str:
        """What runs, for the log."""

    @abstractmethod
    def projector(self, plan: Plan) -> Projector:
        """The system matrix of this plan."""
