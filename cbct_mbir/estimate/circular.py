"""Resamples any scan as a circular one, for estimates that use fan-beam slices or opposite rays.

The frames are warped onto the nearest circle's detector, so that they agree in the plane through the axis.
That is nearly exact in the orbit's plane. A helix is reduced to a thin slab and the turn that sees it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.beam import Beam
from cbct_mbir.projector.warp import warped
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.chunks import stacked_views
from cbct_mbir.scan import Scan

SLAB_SHARE, THINNEST_SLAB = 0.125, 2  # the slab's share of a helix's rows, and its fewest rows


def _slab_of_helix(helix: Scanner) -> tuple[Array, Scanner]:
    rows, angles = helix.shape[0], np.asarray(helix.angles_deg)
    slab = max(round(SLAB_SHARE * rows), THINNEST_SLAB)
    arc = min(360 * (rows - slab) * helix.pixel_at_axis_mm[0] / abs(helix.feed_mm), 360)
    apart = angles - (angles.min() + angles.max()) / 2
    views = np.flatnonzero((apart >= -arc / 2) & (apart < arc / 2))
    views = views if len(views) > 1 else np.arange(helix.views)
    height = helix.height_mm + float(helix.rows_mm.mean()) / helix.magnification
    circle = replace(helix.select_views(views), poses=None, feed_mm=0.0, height_mm=height)
    return views, replace(circle, shape=(slab, helix.shape[1]), central_row=(slab - 1) / 2)


@dataclass(frozen=True, kw_only=True)
class CircularView:
    """A scan seen as a circular one: the circle's `scanner`, and the scan's `views` that it uses."""

    scanner: Scanner
    views: Array
    matrices: Doubles | None = None  # homographies from its pixels to the scan's; None for a true circle

    @classmethod
    def of(cls, real: Scanner) -> Self:
        """The circular view of a scan with this geometry."""
        if real.poses is None:
            return cls(scanner=real, views=np.arange(real.views))
        views, circle = _slab_of_helix(real) if real.is_helical else (np.arange(real.views), real.steady())
        ideal, actual = circle.vectors, real.select_views(views).vectors
        # Follow each pixel's ray to where it passes the axis, and project that point from the real source.
        rays = ideal.rays(circle.shape) / circle.magnification
        rays[..., 2] += ideal.source - actual.source
        matrices = np.linalg.inv(actual.rays(real.shape)) @ rays
        return cls(scanner=circle, views=views, matrices=matrices)

    def frame(self, index: int, real: Floats) -> Floats:
        """Warp the scan's frame of `views[index]` onto the circular detector."""
        if self.matrices is None:
            return real
        repeats = {"repeats_rows": True, "repeats_columns": True}
        return np.asarray(warped(real[None], self.matrices[index, None], self.scanner.shape, **repeats)[0])

    def real_rows(self, indices: Array, rows: Array) -> Doubles:
        """The scan's rows, as [index, row], in which these circular rows cross the axis."""
        if self.matrices is None:
            return np.tile(rows, (len(indices), 1))
        scaled = self.matrices[indices] @ np.stack(np.broadcast_arrays(self.scanner.axis_column, rows, 1.0))
        return np.asarray(scaled[:, 1] / scaled[:, 2])

    def scan(self, real: Scan) -> Scan:
        """The scan on the circular detector. Warping drops its `beam` and `scatter` records."""
        if self.matrices is None:
            return real

        def transmission(part: slice) -> Floats:
            indices = range(len(self.views))[part]
            return np.stack(
                [
                    self.frame(index, stacked_views(real.transmission, self.views[index, None])[0])
                    for index in indices
                ]
            )

        return replace(real, scanner=self.scanner, transmission=transmission, beam=Beam(), scatter=None)
