"""The voxel grid."""

from dataclasses import dataclass

import numpy as np

from cbct_mbir.runtime.arrays import Doubles


@dataclass(frozen=True, kw_only=True)
class Grid:
    """A box of voxels. Every triple is (z, y, x)."""

    shape: tuple[int, int, int]
    voxel_mm: tuple[float, float, float]
    center_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    @property
    def origin_mm(self) -> tuple[float, float, float]:
        """Centre of the first voxel."""
        z, y, x = (self.center_mm[a] - (self.shape[a] - 1) / 2 * self.voxel_mm[a] for a in range(3))
        return (z, y, x)

    @property
    def native_shape(self) -> tuple[int, int, int]:
        """The shape as (y, x, z), the native order of projectors and solvers, which keep z fastest."""
        return (self.shape[1], self.shape[2], self.shape[0])

    def centres_mm(self, axis: int) -> Doubles:
        """The position of each voxel along one axis: 0 is z, 1 is y and 2 is x."""
        return self.origin_mm[axis] + np.arange(self.shape[axis], dtype=float) * self.voxel_mm[axis]

    def bounds_mm(self, axis: int) -> tuple[float, float]:
        """The positions of the box's two outer faces along one axis."""
        half = self.shape[axis] * self.voxel_mm[axis] / 2
        return (self.center_mm[axis] - half, self.center_mm[axis] + half)

    def radii_mm(self) -> Doubles:
        """Each voxel column's distance from the rotation axis, as [y, x]."""
        return np.hypot(self.centres_mm(1)[:, None], self.centres_mm(2))

    @property
    def radius_range_mm(self) -> tuple[float, float]:
        """The least and the greatest of `radii_mm`, found without building that array."""
        nearest, farthest = [], []
        for axis in (1, 2):
            first, step, last = self.origin_mm[axis], self.voxel_mm[axis], self.shape[axis] - 1
            nearest.append(first + min(max(round(-first / step), 0), last) * step)
            farthest.append(max(abs(first), abs(first + last * step)))
        return float(np.hypot(nearest[0], nearest[1])), float(np.hypot(farthest[0], farthest[1]))

    def window(self, first: tuple[int, ...], stop: tuple[int, ...]) -> "Grid":
        """The grid of voxels from index `first` up to `stop`, on the same lattice. It may reach outside."""
        nz, ny, nx = (b - a for a, b in zip(first, stop, strict=True))
        z, y, x = (self.origin_mm[a] + (first[a] + stop[a] - 1) / 2 * self.voxel_mm[a] for a in range(3))
        return Grid(shape=(nz, ny, nx), voxel_mm=self.voxel_mm, center_mm=(z, y, x))

    def binned(self, factors: tuple[int, int, int]) -> "Grid":
        """The grid whose voxels are blocks of these many. A remainder at the far faces is dropped."""
        nz, ny, nx = (count // factor for count, factor in zip(self.shape, factors, strict=True))
        dz, dy, dx = (size * factor for size, factor in zip(self.voxel_mm, factors, strict=True))
        kept = self.window((0, 0, 0), (nz * factors[0], ny * factors[1], nx * factors[2]))
        return Grid(shape=(nz, ny, nx), voxel_mm=(dz, dy, dx), center_mm=kept.center_mm)

    def planes(self, along_y: slice) -> "Grid":
        """The part of the grid that holds these planes of constant y."""
        if (along_y.start, along_y.stop) == (0, self.shape[1]):
            return self
        return self.window((0, along_y.start, 0), (self.shape[0], along_y.stop, self.shape[2]))

    def slices(self, along_z: slice) -> "Grid":
        """The part of the grid that holds these slices of constant z."""
        if (along_z.start, along_z.stop) == (0, self.shape[0]):
            return self
        return self.window((along_z.start, 0, 0), (along_z.stop, *self.shape[1:]))

    def place_of(self, part: "Grid") -> tuple[slice, slice, slice]:
        """The (y, x, z) slices that cut `part`, a box inside this grid, out of a volume in native order."""

        def along(axis: int) -> slice:
            first = round((part.bounds_mm(axis)[0] - self.bounds_mm(axis)[0]) / self.voxel_mm[axis])
            return slice(first, first + round(part.shape[axis] * part.voxel_mm[axis] / self.voxel_mm[axis]))

        return (along(1), along(2), along(0))
