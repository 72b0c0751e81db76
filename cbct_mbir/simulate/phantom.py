"""Line integrals and the true volume of a list of shapes."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.recon.support.field_of_view import heights_crossed_mm
from cbct_mbir.runtime.arrays import Doubles, Floats, as_floats
from cbct_mbir.runtime.threads import fill
from cbct_mbir.settings.materials import Material
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.shapes import add_chords, add_tilted_chords, half_extent_mm, rasterise
from cbct_mbir.simulate.sourcelets import CENTRE, Sourcelet

# The texture is the same whatever the noise's seed, so that repeated scans show one object.
TEXTURE_SEED = 2016


class Phantom:
    """A list of shapes, to be projected or sampled on a grid.

    Plain shapes give exact chords. Trabeculae are projected from a grid `oversampling` times finer.
    """

    def __init__(self, shapes: Sequence[Shape], scanner: Scanner, grid: Grid, oversampling: int) -> None:
        self.shapes, self.scanner, self.grid, self.oversampling = shapes, scanner, grid, oversampling
        self.layers = 1 if scanner.is_fan_beam else oversampling
        for shape in shapes:
            if math.hypot(*shape.center_mm[1:]) + max(half_extent_mm(shape)[1:]) >= scanner.source_to_axis_mm:
                raise InputError("A shape of simulation.phantom reaches the source's orbit. Check its size.")
        self.textures = [
            (shape, *self._texture(index)) for index, shape in enumerate(shapes) if shape.trabeculae
        ]

    def _box_around(self, shape: Shape) -> tuple[list[int], list[int]]:
        """The first and stop voxel indices of a shape's bounding box, which may reach beyond the volume."""
        first, stop = [], []
        for axis, half in enumerate(half_extent_mm(shape)):
            middle = shape.center_mm[axis] - self.grid.bounds_mm(axis)[0]
            first.append(math.floor((middle - half) / self.grid.voxel_mm[axis]))
            stop.append(math.ceil((middle + half) / self.grid.voxel_mm[axis]))
        if self.scanner.is_fan_beam:
            first[0], stop[0] = 0, 1
        return first, stop

    def _refined(self, grid: Grid) -> Grid:
        (nz, ny, nx), (dz, dy, dx), times = grid.shape, grid.voxel_mm, self.oversampling
        fine = replace(
            grid,
            shape=(nz * self.layers, ny * times, nx * times),
            voxel_mm=(dz / self.layers, dy / times, dx / times),
        )
        return replace(fine, center_mm=(0.0, *grid.center_mm[1:])) if self.scanner.is_fan_beam else fine

    def _texture(self, index: int) -> tuple[Grid, Floats]:
        first, stop = self._box_around(self.shapes[index])
        if not self.scanner.is_fan_beam:  # no ray rises above the detector's edge
            crossed = (
                heights_crossed_mm(self.scanner, self.scanner.source_to_detector_mm)
                if self.scanner.poses
                else None
            )
            reach = np.abs(self.scanner.rows_mm).max() + self.scanner.pixel_mm[0]
            low, high = (
                (z - self.grid.bounds_mm(0)[0]) / self.grid.voxel_mm[0] for z in crossed or (-reach, reach)
            )
            first[0] = max(first[0], math.floor(low))
            stop[0] = max(min(stop[0], math.ceil(high)), first[0] + 1)
        fine = self._refined(self.grid.window(tuple(first), tuple(stop)))
        return fine, as_floats(rasterise(self.shapes[index], (TEXTURE_SEED, index), fine).transpose(1, 2, 0))

    def _sub_rays(self, centres: Doubles, pitch: float, count: int) -> Doubles:
        return np.asarray((centres[:, None] + ((np.arange(count) + 0.5) / count - 0.5) * pitch).ravel())

    def _tilted_rays(self, scanner: Scanner, view: int) -> tuple[Doubles, Doubles]:
        """The source, and the sub-rays from it as [(x, y, z), row, column]."""
        rows, columns = (
            self._sub_rays(np.arange(float(n)), 1, count)
            for n, count in zip(scanner.shape, (self.layers, self.oversampling), strict=True)
        )
        per_column, per_row, first = scanner.vectors.rays(scanner.shape)[view].T[..., None, None]
        in_use = np.array([1, 1, not scanner.is_fan_beam])  # a fan beam ignores z
        rays = first + per_column * columns + per_row * rows[:, None]
        return scanner.vectors.source[view] * in_use, rays * in_use[:, None, None]

    def line_integrals(
        self, views: slice, backend: Backend, material: Material | None = None, spot: Sourcelet = CENTRE
    ) -> Floats:
        """The line integrals of these views, averaged over each pixel. With `material`, only its shapes.

        The rays come from the part `spot` of the focal spot.
        """
        scanner = self.scanner.select_views(views)
        moved, (rows, columns) = spot.seen_from(scanner), scanner.shape
        up = self._sub_rays(scanner.rows_mm, -scanner.pixel_mm[0], self.layers) - spot.up
        across = self._sub_rays(scanner.columns_mm, scanner.pixel_mm[1], self.oversampling) - spot.across
        distance = scanner.source_to_detector_mm - spot.inward
        lengths = np.sqrt(distance**2 + up[:, None] ** 2 + across**2).astype(np.float32)

        plain = [
            shape for shape in self.shapes if not shape.trabeculae and material in (None, shape.material)
        ]

        def one_view(view: int) -> Floats:
            total = np.zeros_like(lengths)
            if scanner.poses:
                source, rays = self._tilted_rays(moved, view)
                for shape in plain:
                    add_tilted_chords(total, shape, source, rays)
                total *= np.linalg.norm(rays, axis=0)
            else:
                for shape in plain:
                    add_chords(total, shape, scanner, scanner.angles_deg[view], up, across, spot)
                total *= lengths
            return np.asarray(
                total.reshape(rows, self.layers, -1).mean(axis=1).reshape(rows, columns, -1).mean(axis=2)
            )

        frames = np.empty(scanner.frames_shape, np.float32)
        fill(frames, lambda part: np.stack(list(map(one_view, range(scanner.views)[part]))))
        for shape, grid, texture in self.textures:
            if material in (None, shape.material):
                frames += backend.projector(Plan(scanner=moved, grid=grid)).forward(texture)
        return frames

    def truth(self) -> Floats:
        """The true attenuation as [z, y, x], averaged over each voxel."""
        volume = np.zeros(self.grid.shape, np.float32)
        for index, shape in enumerate(self.shapes):
            first, stop = self._box_around(shape)
            (z0, y0, x0), (z1, y1, x1) = (
                np.maximum(first, 0).tolist(),
                np.minimum(stop, volume.shape).tolist(),
            )
            for z in range(z0, z1 if y0 < y1 and x0 < x1 else z0):
                fine = rasterise(
                    shape,
                    (TEXTURE_SEED, index),
                    self._refined(self.grid.window((z, y0, x0), (z + 1, y1, x1))),
                )
                rows = fine.reshape(self.layers, y1 - y0, self.oversampling, -1).mean(axis=(0, 2))
                volume[z, y0:y1, x0:x1] += rows.reshape(y1 - y0, x1 - x0, -1).mean(axis=2)
        return volume
