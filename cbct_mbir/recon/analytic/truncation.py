"""Truncation correction: extrapolates cut-off projections as if the object ended like a uniform cylinder.

A cylinder's squared line integral is a parabola, p^2 = 4 mu^2 (R^2 - u^2). Each row continues with the value
and slope that it has at the edge; the curvature comes from the steepest flanks in the scan.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.recon.analytic.shadow import longest_path
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.warnings import warn

SLOPE_COLUMNS = 4  # averaged, so that noise does not set the slope
SHORTEST_FADE = 6  # columns; even a slightly wrong air level would otherwise leave a step
WIDEST_OBJECT = 4.0  # in widths of the field
# The line integral at the detector's sides, over the longest. Between these the scan turns into an interior
# one.
NEARLY_INTERIOR, INTERIOR = 0.6, 0.8
SIGNIFICANT = 0.05  # a share of the longest path; less than this at the detector's edge is air


def _edge(outward: Floats) -> tuple[Array, Array]:
    """The value at the last column, and how fast its square falls there."""
    span = min(SLOPE_COLUMNS, max(outward.shape[-1] // 2, 1))
    squares = np.maximum(outward[..., -2 * span :], 0) ** 2
    fall = (squares[..., :span].mean(axis=-1) - squares[..., -span:].mean(axis=-1)) / span
    return outward[..., -1], np.maximum(fall, 0)


def _length(value: Array, fall: Array, curvature: float) -> Array:
    """Columns until value^2 - fall d - curvature d^2 reaches zero."""
    return np.asarray((np.sqrt(fall**2 + 4 * curvature * np.maximum(value, 0) ** 2) - fall) / (2 * curvature))


def _parabola(offsets: Array, squares: Array) -> float:
    """The curvature of squared line integrals, from their outer half, which fewer inserts reach."""
    outer = np.abs(offsets) >= np.abs(offsets).max() / 2
    return -float(np.polyfit(offsets[outer] ** 2, squares[outer], 1)[0]) if outer.sum() > 4 else 0.0


@dataclass(frozen=True)
class Truncation:
    """How a scan's rows are continued past the detector's sides."""

    curvature: float  # 4 mu^2, with mu per column
    columns: int  # how far the object reaches past the detector, up to the field's radius
    further: int = 0  # how far it reaches beyond that
    side_share: float = 0.0  # the usual line integral at the detector's sides, over the longest

    @classmethod
    def measure(cls, scanner: Scanner, profiles: Array) -> "Truncation":
        """Estimate the truncation from line integrals given as [view, band of rows, column]."""
        coverage = scanner.coverage
        signs = [coverage.long_side] if coverage.is_offset else [1, -1]
        outward = np.stack([profiles[..., ::sign] for sign in signs])
        half_width = coverage.long_mm / scanner.pixel_mm[1]
        flank = np.maximum(outward[..., -max(int(half_width / 2), 2) :], 0) ** 2
        lag = min(SLOPE_COLUMNS, flank.shape[-1] - 1)
        steepest = ((flank[..., :-lag] - flank[..., lag:]) / lag).max(axis=(0, 2, 3)) if lag else np.zeros(1)
        longest = longest_path(profiles)
        # From its flanks alone, an object is taken to be at most twice as wide as the field.
        curvature = max(float(np.median(steepest)) / (2 * half_width), (longest / half_width) ** 2 / 4, 1e-20)

        value, fall = _edge(outward)
        side_share = float(np.median(value, axis=(1, 2)).min()) / longest if longest > 0 else 0.0
        if share := float(np.clip((side_share - NEARLY_INTERIOR) / (INTERIOR - NEARLY_INTERIOR), 0, 1)):
            # No flank is in sight, but the mean of the views shows the body's own parabola.
            offsets, least = (
                scanner.columns_mm / scanner.pixel_mm[1],
                (longest / half_width / WIDEST_OBJECT) ** 2,
            )
            fitted = _parabola(offsets, np.square(profiles).mean(axis=(0, 1), dtype=float))
            share *= float(np.clip(1 + fitted / least, 0, 1))  # a hollow body has none
            curvature *= min(max(fitted, least) / curvature, 1) ** share
        reach = _length(value, fall, curvature)[value > SIGNIFICANT * longest].max(initial=0)
        columns = int(np.ceil(min(reach, half_width)))
        further = int(np.clip(reach - columns, 0, share * (WIDEST_OBJECT - 2) * half_width))
        return cls(curvature, columns, further, side_share)

    def warn_if_interior(self) -> None:
        """Warn if so much of the object is cut off that the volume's level rests on a guess."""
        if self.side_share > INTERIOR:
            warn(
                "The object is cut off at the detector's sides, and is far wider than the field of view. Its "
                "edges are right, but its level assumes a round body of even density, and may be off."
            )

    @property
    def padding(self) -> int:
        """The columns that are added on each side."""
        return self.columns + self.further + SHORTEST_FADE

    def continuation(self, outward: Floats) -> Floats:
        """Extrapolate each row by `padding` columns past its last."""
        value, fall = (part[..., None] for part in _edge(outward))
        distance = np.arange(1, self.padding + 1, dtype=np.float32)
        chord = np.sqrt(np.maximum(value**2 - fall * distance - self.curvature * distance**2, 0))
        fade = np.cos(np.pi / 2 * np.minimum(distance / SHORTEST_FADE, 1)) ** 2
        closing = np.minimum((self.padding + 1 - distance) / SHORTEST_FADE, 1)
        return cast(Floats, np.where(value > 0, np.maximum(chord * closing, value * fade), value * fade))


NO_TRUNCATION = Truncation(curvature=1e9, columns=0)  # for differences of frames: rows just fade out
