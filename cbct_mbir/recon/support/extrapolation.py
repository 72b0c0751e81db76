"""Stand-in rays: projections of the first image that fill in for the rays that miss the detector.

Voxels that some views miss are barely determined. Left free, they drift for hundreds of iterations, turning
the data's small inconsistencies, such as beam hardening, into streaks. The stand-in rays cross no voxel that
every view sees, so there the data alone still decide. In a helix no voxel is seen by every view, so it gets
stand-in columns only.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.filters import FrameOperator
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.support.field_of_view import row_range
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import fill

MOST_PADDING = 0.5  # a share of the frame, on each side, which bounds the cost of the stand-in rays
FAINTEST_STAND_IN = 1.0  # photons: the ratio of two fainter readings is only noise


@dataclass(frozen=True)
class ExtendedDetector:
    """The detector with stand-in rows and columns around it."""

    scanner: Scanner  # with the larger detector
    padding: tuple[tuple[int, int], tuple[int, int]]  # before and after, for rows and columns

    @classmethod
    def none(cls, scanner: Scanner) -> "ExtendedDetector":
        """The detector with no stand-in rows or columns."""
        return cls(scanner, ((0, 0), (0, 0)))

    @classmethod
    def around(cls, scanner: Scanner, region: Support) -> "ExtendedDetector":
        """Extend the detector to see all the unknowns in every view, within `MOST_PADDING`."""
        rows, columns = scanner.shape
        first, stop = row_range(scanner, region.working, region.radius_mm)
        radius = min(region.radius_mm, region.working.radius_range_mm[1])
        reach = scanner.source_to_detector_mm * math.tan(math.asin(radius / scanner.source_to_axis_mm))
        reach = reach / scanner.pixel_mm[1] + scanner.wander_pixels[1]
        left, right = reach - scanner.axis_column, reach - (columns - 1 - scanner.axis_column)
        coverage = scanner.coverage
        if coverage.is_offset:  # the opposite views measure what the short side misses
            left, right = (0, right) if coverage.long_side > 0 else (left, 0)

        def limited(wanted: float, length: int) -> int:
            return min(max(math.ceil(wanted), 0), max(int(MOST_PADDING * length), 16))

        above, below = limited(-first, rows), limited(stop - rows, rows)
        left, right = limited(left, columns), limited(right, columns)
        larger = replace(
            scanner,
            shape=(above + rows + below, left + columns + right),
            central_row=scanner.central_row + above,
            axis_column=scanner.axis_column + left,
        )
        return cls(larger, ((above, below), (left, right)))

    def measured(self, frames: Floats) -> Floats:
        """A view of these frames without the stand-ins."""
        (above, below), (left, right) = self.padding
        return frames[:, above : frames.shape[1] - below, left : frames.shape[2] - right]

    def continue_rows(self, projections: Floats) -> Floats:
        """Copy the outermost measured rows over the stand-in rows, in place, and return the change in those.

        Their rays leave the grid early, and would show as a bright rim that the blur spreads inwards.
        """
        above, below = self.padding[0]
        rows = projections.shape[1]
        nearest = [above] * above + [rows - below - 1] * below
        added = projections[:, nearest] - projections[:, self.stand_in_rows]
        projections[:, self.stand_in_rows] += added
        return added

    @property
    def stand_in_rows(self) -> list[int]:
        """The indices of the rows above and below the measured ones."""
        (above, below), rows = self.padding[0], self.scanner.shape[0]
        return [*range(above), *range(rows - below, rows)]

    def _fade(self, shape: tuple[int, ...], trust: Floats | None) -> Floats:
        """The share of the mismatch at the detector's edge that each pixel takes on.

        It fades out over the padding, since a step would draw a ring. An untrusted border has no measured
        mismatch to pass on.
        """
        fades = []
        for axis, (length, padding) in enumerate(zip(shape, self.padding, strict=True)):
            lines = np.ones(length, np.float32) if trust is None else trust.max(axis=1 - axis) ** 2
            fades.append(np.pad(lines, padding, "linear_ramp"))
        return np.outer(*fades)

    def complete(self, readings: Readings, projections: Floats, blur: FrameOperator | None) -> Readings:
        """Fill the stand-in pixels with the readings that `projections` predict, through `blur` if given."""
        if not np.any(self.padding):
            return readings
        photons, air_photons = readings.photons, readings.air_photons
        measured = tuple(
            slice(before, before + length)
            for (before, _), length in zip(self.padding, photons.shape[1:], strict=True)
        )
        fade = self._fade(photons.shape[1:], readings.beam.trust)
        floor = np.float32(min(FAINTEST_STAND_IN, air_photons * 1e-3))

        def completed(part: slice) -> Floats:
            integrals = readings.hardening.measured(projections[part])
            predicted = np.float32(air_photons) * np.exp(-np.clip(integrals, -1, 20))
            predicted = np.maximum(blur.forward(predicted) if blur else predicted, floor)
            mismatch = np.log(np.maximum(photons[part], floor) / predicted[:, *measured])
            frames = predicted * np.exp(np.pad(mismatch, ((0, 0), *self.padding), "edge") * fade)
            frames[:, *measured] = photons[part]
            return np.asarray(frames, np.float32)

        return readings.extended(fill(np.empty_like(projections), completed), self.padding)
