"""The source, the detector and their orbit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.geometry.grid import Grid
from cbct_mbir.geometry.poses import UP, Poses, Vectors, dot, unit
from cbct_mbir.runtime.arrays import Doubles


def _middle(degrees: ArrayLike) -> float:
    return float(np.min(degrees) + np.max(degrees)) / 2 if np.size(degrees) else 0.0


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """An orbit about z with a flat detector. Frames are [view, row, column].

    The fields describe a circle with an untilted detector. Any other orbit has `poses` too, and the fields
    are then the circle that is most like it, which sets the field of view, the blur and the expected
    spectrum.
    """

    source_to_axis_mm: float
    source_to_detector_mm: float
    shape: tuple[int, int]  # rows, columns
    pixel_mm: tuple[float, float]  # row pitch, column pitch
    angles_deg: tuple[float, ...]
    axis_column: float
    central_row: float
    height_mm: float = 0.0  # the source's z; for a helix, at mid-scan
    feed_mm: float = 0.0  # a helix's rise for each +360 degrees; a helix's angles do not wrap at 360
    poses: Poses | None = None

    def __post_init__(self) -> None:
        if not 0 < self.source_to_axis_mm <= self.source_to_detector_mm:
            raise InputError(
                f"geometry.source_to_axis_mm ({self.source_to_axis_mm:g}) must be positive and no more than "
                f"geometry.source_to_detector_mm ({self.source_to_detector_mm:g}). Are the two swapped?"
            )
        if not all(map(math.isfinite, self.angles_deg)):
            raise InputError("Some angles are not finite. Give geometry.angles_deg.")

    @property
    def views(self) -> int:
        """The number of views."""
        return len(self.angles_deg)

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        """The shape of the scan: (views, rows, columns)."""
        return (self.views, *self.shape)

    @property
    def is_fan_beam(self) -> bool:
        """Whether the detector has one row, so that nothing depends on z."""
        return self.shape[0] == 1

    @property
    def magnification(self) -> float:
        """The magnification of an object at the rotation axis."""
        return self.source_to_detector_mm / self.source_to_axis_mm

    @property
    def pixel_at_axis_mm(self) -> tuple[float, float]:
        """The row and column pitch, scaled to the rotation axis."""
        return (self.pixel_mm[0] / self.magnification, self.pixel_mm[1] / self.magnification)

    @property
    def columns_mm(self) -> Doubles:
        """Each column's distance from where the axis projects."""
        return (np.arange(self.shape[1], dtype=float) - self.axis_column) * self.pixel_mm[1]

    @property
    def rows_mm(self) -> Doubles:
        """Each row's height above the source's plane."""
        if self.is_fan_beam:
            return np.zeros(1)
        return (self.central_row - np.arange(self.shape[0], dtype=float)) * self.pixel_mm[0]

    @property
    def field_radius_mm(self) -> float:
        """Radius of the field of view: what the detector's longer side sweeps out."""
        return self.ray_offset_mm(float(np.abs(self.columns_mm).max()) + self.pixel_mm[1] / 2)

    @property
    def is_helical(self) -> bool:
        """Whether the orbit is a helix, so that each view sees only a part of the volume's height."""
        return bool(self.feed_mm)

    @property
    def orbit_name(self) -> str:
        """The kind of orbit, for logs and summaries: circle, near-circle or helix."""
        return "helix" if self.is_helical else "near-circle" if self.poses else "circle"

    @cached_property
    def steady_heights_mm(self) -> Doubles:
        """The source's height in each view on the ideal circle or helix, ignoring any wander."""
        return np.asarray(
            self.height_mm + self.feed_mm * (np.asarray(self.angles_deg) - _middle(self.angles_deg)) / 360
        )

    @property
    def source_heights_mm(self) -> tuple[float, float]:
        """The lowest and the highest of `steady_heights_mm`."""
        return (float(self.steady_heights_mm.min()), float(self.steady_heights_mm.max()))

    @property
    def views_per_voxel(self) -> float:
        """How many views see a voxel on the axis: all of them, except in a helix."""
        low, high = self.source_heights_mm
        return self.views / max((high - low) / (self.shape[0] * self.pixel_at_axis_mm[0]), 1)

    def _from_middle(self) -> tuple[float, float]:
        """The offsets from the frame's middle to `axis_column` and to `central_row`, in pixels."""
        return self.axis_column - (self.shape[1] - 1) / 2, self.central_row - (self.shape[0] - 1) / 2

    @cached_property
    def vectors(self) -> Vectors:
        """The source and detector vectors of each view, for any orbit."""
        if self.poses:
            source, anchor, across, down = np.moveaxis(self.poses.values, 1, 0)
        else:
            degrees = np.asarray(self.angles_deg)
            cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
            across, inward = (np.stack([*xy, 0 * sine], axis=1) for xy in ((cosine, sine), (-sine, cosine)))
            source = self.steady_heights_mm[:, None] * UP - self.source_to_axis_mm * inward
            anchor, down = source + self.source_to_detector_mm * inward, np.broadcast_to(-UP, source.shape)
        (columns, rows), column_step, row_step = (
            self._from_middle(),
            self.pixel_mm[1] * across,
            self.pixel_mm[0] * down,
        )
        return Vectors(source, anchor - columns * column_step - rows * row_step, column_step, row_step)

    def with_vectors(self, vectors: Vectors) -> Self:
        """A copy whose poses come from these vectors. The fields of its nearest circle do not change."""
        source, centre, column_step, row_step = vectors
        columns, rows = self._from_middle()
        anchor = centre + columns * column_step + rows * row_step
        parts = [source, anchor, column_step / self.pixel_mm[1], row_step / self.pixel_mm[0]]
        return replace(self, poses=Poses(np.stack(parts, axis=1)))

    def steady(self) -> Self:
        """The circle or helix that this orbit wanders about."""
        return replace(self, poses=None)

    @cached_property
    def wander_pixels(self) -> tuple[float, float]:
        """The largest shift, in (rows, columns), of the field of view's image from its `steady` position."""
        if self.poses is None:
            return (0.0, 0.0)
        steady, turn = self.steady().vectors, np.arange(8) * np.pi / 4
        rim = self.field_radius_mm * np.stack([np.cos(turn), np.sin(turn), 0 * turn], axis=1)
        heights = self.rows_mm[[0, -1]] / self.magnification
        points = np.concatenate([rim + z * UP for z in heights]) + steady.source[:, None] * UP
        moved = np.abs(self.vectors.landings(points, self.shape) - steady.landings(points, self.shape))
        rows, columns = moved.max(axis=(0, 1)).tolist()
        return (0.0 if self.is_fan_beam else rows, columns)

    @cached_property
    def least_depth_mm(self) -> float:
        """The least distance from the source to the axis in any view, along the detector's normal."""
        if self.poses is None:
            return self.source_to_axis_mm
        return float(-dot(self.vectors.source, unit(self.vectors.normal * (1 - UP))).max())

    @cached_property
    def coverage(self) -> Coverage:
        """Which rays the orbit measures."""
        return Coverage(
            self.angles_deg, self.shape[1], self.axis_column, self.pixel_mm[1], is_helical=self.is_helical
        )

    def missing_cone_slope(self, grid: Grid) -> float:
        """The slope of the cone of unmeasured frequencies, at the slice furthest from the source's plane.

        No ray measures a frequency whose in-plane part is less than this times its axial part. It is zero for
        a helix.
        """
        furthest = float(np.abs(grid.centres_mm(0) - self.height_mm).max())
        return 0.0 if self.is_helical else furthest / self.source_to_axis_mm

    def ray_density(self, voxel_mm: tuple[float, float, float]) -> float:
        """The constant k in A^T A's response k / |f| to a transaxial frequency f, ignoring apertures."""
        (dz, dy, dx), (dv, du) = voxel_mm, self.pixel_at_axis_mm
        return self.views_per_voxel * dx * dy / (math.pi * du) * (1 if self.is_fan_beam else dz / dv)

    def ray_offset_mm(self, across_mm: float) -> float:
        """How far from the axis a ray passes, if it meets the detector `across_mm` from `axis_column`."""
        return self.source_to_axis_mm * across_mm / math.hypot(across_mm, self.source_to_detector_mm)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """The scanner with only these views."""
        index = views if isinstance(views, slice) else np.asarray(views)
        angles, poses = np.asarray(self.angles_deg)[index], self.poses and Poses(self.poses.values[index])
        rise = self.feed_mm * (_middle(angles) - _middle(self.angles_deg)) / 360 if self.is_helical else 0.0
        return replace(self, angles_deg=tuple(angles.tolist()), poses=poses, height_mm=self.height_mm + rise)

    def packed_angles(self) -> bytes:
        """The angles and any poses as bytes, for a checksum. Rounded to 1e-6, so that all machines agree."""
        poses = np.round(self.poses.values, 6) + 0.0 if self.poses else np.zeros(0)
        return np.round(self.angles_deg, 6).astype("<f8").tobytes() + poses.astype("<f8").tobytes()

    def reversed(self) -> Self:
        """The same circular orbit, turning the other way."""
        return replace(self, angles_deg=tuple(-angle for angle in self.angles_deg))

    def select_rows(self, rows: slice) -> Self:
        """The scanner with only these detector rows."""
        start, stop, _ = rows.indices(self.shape[0])
        return replace(self, shape=(stop - start, self.shape[1]), central_row=self.central_row - start)

    def binned(self, down: int, across: int) -> Self:
        """The scanner with pixels binned `down` by `across`. Leftover rows and columns are dropped."""
        return replace(
            self,
            shape=(self.shape[0] // down, self.shape[1] // across),
            pixel_mm=(self.pixel_mm[0] * down, self.pixel_mm[1] * across),
            central_row=(self.central_row + 0.5) / down - 0.5,
            axis_column=(self.axis_column + 0.5) / across - 0.5,
        )
