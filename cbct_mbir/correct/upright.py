"""Turns frames until their rows run down the axis and their columns to the source's right."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from cbct_mbir.correct.tilt import TiltCorrection
from cbct_mbir.geometry import Scanner
from cbct_mbir.geometry.orbits import flips, rolls_deg, scanner_of_vectors, turned_shifts
from cbct_mbir.geometry.poses import Vectors
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.settings import GeometrySettings

# A smaller detector roll in given vectors is left to the projector. FDK's filter is then 0.1% off at most.
PROJECTED_TILT_DEG = 3.0


@dataclass(frozen=True, kw_only=True)
class Upright:
    """Undoes the frames' flips and then their detector roll. `scanner` describes the frames that result."""

    scanner: Scanner
    flipped: tuple[bool, bool] = (False, False)  # rows, columns
    tilt_deg: float = 0.0
    pivot: Scanner  # the frames turn about its central ray

    @classmethod
    def of(cls, scanner: Scanner, geometry: GeometrySettings) -> Self:
        """Find the flips and roll for this geometry. A circle's `scanner` is upright already."""
        if not geometry.orbit_key:
            given = 0.0 if scanner.is_fan_beam or geometry.tilt_deg == "auto" else geometry.tilt_deg
            return cls(scanner=scanner, pivot=scanner, tilt_deg=given)
        (source, centre, across, down), flipped = scanner.vectors, flips(scanner.vectors)
        tilt = float(np.median(rolls_deg(scanner.vectors)))
        tilt *= abs(tilt) > PROJECTED_TILT_DEG and not scanner.is_fan_beam
        if not (tilt or any(flipped)):
            return cls(scanner=scanner, pivot=scanner)
        (rows, columns), aspect = scanner.shape, scanner.pixel_mm[1] / scanner.pixel_mm[0]
        down, across = (-step if flip else step for step, flip in zip((down, across), flipped, strict=True))
        cosine, sine = np.cos(np.radians(tilt)), np.sin(np.radians(tilt))
        turned = Vectors(
            source, centre, cosine * across + sine * aspect * down, cosine * down - sine / aspect * across
        )
        return cls(
            scanner=scanner_of_vectors(turned, scanner.shape),
            flipped=flipped,
            tilt_deg=tilt,
            pivot=replace(scanner, central_row=(rows - 1) / 2, axis_column=(columns - 1) / 2),
        )

    @cached_property
    def _untilt(self) -> TiltCorrection | None:
        return TiltCorrection(self.pivot, self.tilt_deg) if self.tilt_deg else None

    @property
    def moves_rows(self) -> bool:
        """Whether an upright row draws on stored rows other than its own."""
        return bool(self.tilt_deg) or self.flipped[0]

    def frame(self, stored: Floats) -> Floats:
        """Flip one frame, and undo its detector roll."""
        flipped = np.flip(stored, tuple(np.flatnonzero(self.flipped)))
        return self._untilt.apply(flipped) if self._untilt else flipped

    def map(self, pixels: Floats) -> Floats:
        """Turn a per-pixel map upright, and clip the ringing to the map's own range."""
        return as_floats(np.clip(self.frame(pixels), pixels.min(), pixels.max()))

    def stored_shifts(self, shifts: Array) -> Doubles:
        """Convert shifts [view, (rows, columns)] in upright frames to shifts in the stored frames."""
        return turned_shifts(shifts, -self.tilt_deg, self.scanner.pixel_mm) * np.where(self.flipped, -1, 1)
