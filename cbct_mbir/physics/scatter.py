"""Scatter from the object: photons that add to a reading, and to its noise, but carry no signal.

A ray of primary transmission p scatters in proportion to -p log p: its path, times the chance to get through.
That spreads over the detector as one wide Gaussian, so it is worked out from coarse cells of the frame.
Nothing comes from outside the frame, to which a beam is collimated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.constants import SIGMA_PER_FWHM
from cbct_mbir.runtime.arrays import Array, Floats, as_floats
from cbct_mbir.runtime.rows import only_rows

MOST_CELLS = 48  # along the frame's longer side
RATIO_VIEWS = 48  # views over which the scatter-to-primary ratio is averaged
USUAL_WIDTH = 0.6  # the default FWHM over the frame's width: about the object's own size
REFINEMENTS = 4  # rounds of estimating the primary and its scatter in turn; each gains about a digit
AIR_TRANSMISSION = 0.98  # a cell that is brighter than this in most views is air
FAINTEST_CELL = 1e-6


def ratio_views(count: int) -> Array:
    """The indices of the views, out of `count`, that define a scan's scatter-to-primary ratio."""
    return np.unique(np.arange(RATIO_VIEWS) * count // RATIO_VIEWS)


def usual_width_mm(scanner: Scanner) -> float:
    """The kernel's FWHM at the detector, if none is given or found."""
    return float(f"{USUAL_WIDTH * scanner.shape[1] * scanner.pixel_mm[1]:.3g}")


class Cells:
    """A frame cut into roughly square cells. `profile` is the beam's, if the flat field divided it out."""

    def __init__(self, scanner: Scanner, profile: Floats | None = None) -> None:
        self.scanner, self.profile = scanner, profile
        lengths = np.multiply(scanner.shape, scanner.pixel_mm)
        counts = np.minimum(np.ceil(MOST_CELLS * lengths / lengths.max()), scanner.shape).astype(int)
        self.borders = [
            np.arange(n + 1) * pixels // n for n, pixels in zip(counts, scanner.shape, strict=True)
        ]
        self.centres = [(borders[1:] + borders[:-1] - 1) / 2 for borders in self.borders]
        self.beam = np.float32(1) if profile is None else self.means(profile)

    def means(self, frames: Floats) -> Floats:
        """The mean in each cell, for one frame or a stack."""
        down, across = self.borders
        sums = np.add.reduceat(np.add.reduceat(frames, across[:-1], axis=-1), down[:-1], axis=-2)
        return as_floats(sums / np.outer(np.diff(down), np.diff(across)))

    def middle_of_shadow(self, transmission: Floats) -> Floats:
        """Weights on the cells that interpolate to the shadow's middle: on the axis, at its mean height."""
        heights = np.maximum(1 - transmission, 0).sum(axis=(0, 2), dtype=float) + 1e-12
        middle = (np.average(self.centres[0], weights=heights), self.scanner.axis_column)
        down, across = (
            [np.interp(place, centres, unit) for unit in np.eye(len(centres))]
            for place, centres in zip(middle, self.centres, strict=True)
        )
        return as_floats(np.outer(down, across))


class ScatterKernel:
    """The Gaussian that spreads scatter from `cells` over the detector, at unit strength."""

    def __init__(self, cells: Cells, fwhm_mm: float) -> None:
        self.cells, self.fwhm_mm = cells, fwhm_mm
        self.to_cells = [self.shares(axis, cells.centres[axis]) for axis in (0, 1)]
        self.to_pixels = [self.shares(axis, np.arange(cells.scanner.shape[axis])) for axis in (0, 1)]

    def shares(self, axis: int, places: Array) -> Floats:
        """The share that each cell along this axis sends to these rows or columns, as [..., cell]."""
        sigma = SIGMA_PER_FWHM * self.fwhm_mm / self.cells.scanner.pixel_mm[axis]
        return as_floats(np.diff(special.ndtr((self.cells.borders[axis] - 0.5 - places[..., None]) / sigma)))

    def sources(self, primary: Floats) -> Floats:
        """What each cell scatters, from its primary transmission."""
        lit = np.maximum(primary, np.float32(FAINTEST_CELL))
        return as_floats(-lit * np.log(lit) * self.cells.beam)

    def at_cells(self, sources: Floats) -> Floats:
        """The scatter in each cell, over the air's signal there."""
        return as_floats(self.to_cells[0] @ sources @ self.to_cells[1].T / self.cells.beam)

    def at_pixels(self, sources: Floats, rows: slice = slice(None)) -> Floats:
        """The scatter in each pixel of these rows, over the air's signal there."""
        frames = self.to_pixels[0][rows] @ sources @ self.to_pixels[1].T
        return as_floats(frames if self.cells.profile is None else frames / self.cells.profile[rows])


def _in_the_middle(values: Floats, middle: Floats) -> float:
    return float(np.sum(values.mean(axis=0, dtype=float) * middle))


@dataclass(frozen=True, kw_only=True)
class ScatterModel:
    """measured / air = primary + scatter, where the scatter is `strength` times the kernel's."""

    kernel: ScatterKernel
    strength: float
    level: float  # of the scatter, in the middle of the shadow
    air: float = 1.0  # under 1 if the scatter beside the object was counted in the air level

    @classmethod
    def adding(cls, kernel: ScatterKernel, primary: Floats, ratio: float) -> Self:
        """The model that adds this scatter-to-primary ratio to `primary`, the cells of the `ratio_views`."""
        middle = kernel.cells.middle_of_shadow(primary)
        level = ratio * _in_the_middle(primary, middle)
        spread = _in_the_middle(kernel.at_cells(kernel.sources(primary)), middle)
        return cls(kernel=kernel, strength=level / spread if spread > 0 else 0.0, level=level)

    @classmethod
    def within(cls, kernel: ScatterKernel, measured: Floats, ratio: float, *, has_air: bool) -> Self:
        """The model for `measured` cells of the `ratio_views`, which already hold scatter at this ratio.

        With `has_air`, the primary is rescaled so that air is 1 again.
        """
        middle = kernel.cells.middle_of_shadow(measured)
        is_air = (np.median(measured, axis=0) > AIR_TRANSMISSION) & has_air
        level, primary, air = ratio / (1 + ratio) * _in_the_middle(measured, middle), measured, 1.0
        for _ in range(REFINEMENTS):
            scatter = kernel.at_cells(kernel.sources(primary))
            spread = _in_the_middle(scatter, middle)
            strength = level / spread if spread > 0 else 0.0
            primary = measured - np.float32(strength) * scatter
            air = float(np.median(primary[:, is_air])) if is_air.any() else 1.0
            primary /= np.float32(air)
        return cls(kernel=kernel, strength=strength / air, level=level / air, air=air)

    def sources_of(self, primary: Floats) -> Floats:
        """What each cell scatters at the model's strength, from its primary transmission."""
        return as_floats(self.strength * self.kernel.sources(primary))

    def sources_within(self, measured: Floats) -> Floats:
        """What each cell scatters at the model's strength, from a transmission that includes scatter."""
        primary = total = measured / np.float32(self.air)
        for _ in range(REFINEMENTS - 1):
            primary = total - self.kernel.at_cells(self.sources_of(primary))
        return self.sources_of(primary)


@dataclass(frozen=True)
class Scatter:
    """The scatter that was subtracted from a scan's readings, over the air's signal."""

    of_views: Callable[[slice], Floats]  # as [view, row, column]
    level: float  # in the middle of the shadow

    def select_rows(self, rows: slice) -> "Scatter":
        """The scatter in these detector rows alone."""
        return Scatter(only_rows(self.of_views, rows), self.level)
