"""The source, the detector and their orbit."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.runtime.arrays import Doubles


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """A circular orbit with a flat, untilted detector. Frames are [view, row, column]."""

    source_to_axis_mm: float
    source_to_detector_mm: float
    shape: tuple[int, int]  # rows, columns
    pixel_mm: tuple[float, float]  # row pitch, column pitch
    angles_deg: tuple[float, ...]
    axis_column: float
    central_row: float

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
        """How many there are."""
        return len(self.angles_deg)

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        """(views, rows, columns)."""
        return (self.views, *self.shape)

    @property
    def is_fan_beam(self) -> bool:
        """Whether the detector has one row, so that nothing depends on z."""
        return self.shape[0] == 1

    @property
    def magnification(self) -> float:
        """From the rotation axis to the detector."""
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

    @cached_property
    def coverage(self) -> Coverage:
        """Which rays the orbit measures."""
        return Coverage(self.angles_deg, self.shape[1], self.axis_column, self.pixel_mm[1])

    def missing_cone_slope(self, height_mm: float) -> float:
        """At this height, no ray measures a frequency whose part in the plane is under this times its axial
        part.
        """
        return abs(height_mm) / self.source_to_axis_mm

    def ray_density(self, voxel_mm: tuple[float, float, float]) -> float:
        """The k for which A^T A passes k / |f| of a transaxial frequency f, before any aperture."""
        (dz, dy, dx), (dv, du) = voxel_mm, self.pixel_at_axis_mm
        return self.views * dx * dy / (math.pi * du) * (1 if self.is_fan_beam else dz / dv)

    def ray_offset_mm(self, across_mm: float) -> float:
        """How far from the axis the ray to this place on the detector passes."""
        return self.source_to_axis_mm * across_mm / math.hypot(across_mm, self.source_to_detector_mm)

    def select_views(self, views: slice | ArrayLike) -> Self:
        """The scanner with only these views."""
        index = views if isinstance(views, slice) else np.asarray(views)
        return replace(self, angles_deg=tuple(np.asarray(self.angles_deg)[index].tolist()))

    def packed_angles(self) -> bytes:
        """The angles to a millionth of a degree, for a checksum that is the same on any machine."""
        return np.round(self.angles_deg, 6).astype("<f8").tobytes()

    def reversed(self) -> Self:
        """The scanner that turns the other way."""
        return replace(self, angles_deg=tuple(-angle for angle in self.angles_deg))

    def select_rows(self, rows: slice) -> Self:
        """The scanner with only these detector rows."""
        start, stop, _ = rows.indices(self.shape[0])
        return replace(self, shape=(stop - start, self.shape[1]), central_row=self.central_row - start)
