"""Bundles of views, from which the CPU makes FDK of a large scan in fewer operations.

The number of views that a backprojection needs grows with the width of the volume, so a small tile needs few.
Once each frame is shifted and scaled to keep the tile's centre in place, where a voxel lands is a slow
function of the angle. Over a bundle of neighbouring views, a polynomial through six angles, the nodes, stands
in for it. Each view is then shared among the nodes by its Lagrange weights, and only the nodes are
backprojected. This is one level of the method of Basu and Bresler (2000).

The cost for each voxel grows as the square root of the number of views, and not in proportion to it. The
image has the exact one's resolution and noise power. It differs mostly in the aliasing of its finest noise.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.projector.interface import Plan
from cbct_mbir.projector.warp import is_upright
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

NODES = 6  # as in kernels/cpu/tiles.h
SOURCE, FOCAL = slice(2, 5), 5  # in `struct View`: where the source is, and its distance from the detector
TILES = (16, 24, 32, 40, 48, 56, 64)  # the sides to choose from, in voxels
BUNDLES_A_PIXEL = 1.05  # in a turn, for each pixel across a tile where it is magnified most
NARROWEST = 384  # columns; on a narrower detector, exact FDK takes only seconds
WIDEST_FAN = 0.45  # the field's radius over the orbit's; beyond it a tile is too deep for its distance
FURTHEST_TILE = 0.7  # likewise, for any part of a tile
STRAY_PIXELS = 0.05  # the furthest that an unsteady orbit may move a voxel from where the nodes put it
# Costs for each slice, in voxel-views of exact FDK: a pixel of a view's patch, and a voxel's share of a
# bundle.
PIXEL_COST, VOXEL_COST = 8.0, 3.6
LEAST_GAIN = 1.5
BUNDLE_REACH = 2  # slices: how far above and below a voxel its resampling and sharpening read
# Each bundle samples its frames a different fraction of a sample further on, so that what the resampling does
# to fine detail averages out. These irrational steps spread the fractions evenly.
DITHER_STEPS = (0.7548777, 0.5698403)


def _lagrange_weights(places: Array, nodes: Array) -> Array:
    """The weights [place, node] that interpolate a polynomial from its values at the nodes."""
    return np.linalg.solve(np.vander(nodes).T, np.vander(places, len(nodes)).T).T


def _stray_pixels(scanner: Scanner, views: Floats, usual: Floats, reach_mm: float) -> float:
    """How far from its place the nodes may put a voxel that is this far from its tile's centre.

    The tile's centre is placed exactly in each view, so only a change of perspective counts.
    """
    source_mm, focal = np.abs(views - usual)[:, SOURCE].max(), np.ptp(views[:, FOCAL]) / usual[FOCAL]
    depth = scanner.source_to_axis_mm - scanner.field_radius_mm
    return float(reach_mm * (source_mm / depth + focal) / min(scanner.pixel_at_axis_mm))


@dataclass(frozen=True, kw_only=True)
class Bundles:
    """How a scan's views are bundled. It depends on the voxel's size, and not on which voxels are made."""

    tile: int  # voxels a side
    phases: int  # the nodes' rows to a slice, a power of two
    cost: float  # about the time that they take, over exact FDK's
    of_view: Array  # the number of each view's bundle
    weights: Floats  # [view, node]
    nodes: Floats  # `struct View` of kernels/footprint.h, for each bundle's nodes
    dithers: Floats  # [bundle, (across, up)]

    @classmethod
    def suiting(cls, plan: Plan) -> Self | None:
        """The quickest bundles for this plan.

        None if the orbit is no circle, or if they gain little. One slice has a quicker kernel of its own.
        """
        scanner, voxel_mm = plan.scanner, plan.grid.voxel_mm
        nearness = scanner.field_radius_mm / scanner.source_to_axis_mm
        is_circle = not (scanner.is_fan_beam or scanner.is_helical) and is_upright(scanner)
        if not is_circle or scanner.shape[1] < NARROWEST or nearness > WIDEST_FAN or plan.grid.shape[0] == 1:
            return None
        views, size = plan.views(), max(voxel_mm[1:]) / scanner.pixel_at_axis_mm[1]
        phases = 2 ** max(math.ceil(math.log2(1.9 * voxel_mm[0] / scanner.pixel_at_axis_mm[0])), 0)
        # The bundles begin half a view before the first, so that no view lies on an edge.
        start = math.atan2(views[0, 1], views[0, 0]) - scanner.coverage.radians.mean() / 2
        turns = (np.arctan2(views[:, 1], views[:, 0], dtype=float) - start) / (2 * np.pi) % 1

        def count_for(tile: int) -> int:
            return math.ceil(BUNDLES_A_PIXEL * tile * size / (1 - nearness))

        def cost(tile: int) -> float:
            # Views that are out of order visit a bundle more than once.
            visits = 1 + np.count_nonzero(np.diff((turns * count_for(tile)).astype(int)))
            patch = 4 / np.pi * tile * size + 6
            return float(phases / 2 * (PIXEL_COST * patch / tile**2 + VOXEL_COST * visits / len(views)))

        tile, usual = min(TILES, key=cost), np.median(views, axis=0)
        reach_mm = tile * max(voxel_mm[1:]) / 2**0.5
        furthest_mm = min(plan.radius_mm, plan.grid.radius_range_mm[1]) + 2 * reach_mm
        is_steady = _stray_pixels(scanner, views, usual, reach_mm) <= STRAY_PIXELS
        is_clear = furthest_mm <= FURTHEST_TILE * scanner.least_depth_mm
        if cost(tile) * LEAST_GAIN > 1 or not (is_clear and is_steady):
            return None
        count, places = count_for(tile), (np.polynomial.legendre.leggauss(NODES)[0] + 1) / 2
        of_view = np.minimum(turns * count, count - 1).astype(np.int32)
        angles = start + 2 * np.pi / count * (np.arange(count)[:, None] + places).ravel()
        nodes = np.tile(usual, (len(angles), 1))
        nodes[:, 0], nodes[:, 1] = np.cos(angles), np.sin(angles)
        return cls(
            tile=tile,
            phases=phases,
            cost=cost(tile),
            of_view=of_view,
            weights=as_floats(_lagrange_weights(turns * count - of_view, places)),
            nodes=as_floats(nodes),
            dithers=as_floats(np.arange(count)[:, None] * DITHER_STEPS % 1),
        )

    def batches(self, views: slice, most: int) -> list[slice]:
        """Cut these views into runs of at most `most`, between bundles where that is possible."""
        edges, batches, first = np.flatnonzero(np.diff(self.of_view)) + 1, [], views.start
        while first < views.stop:
            stop = min(first + most, views.stop)
            if stop < views.stop and len(within := edges[(first < edges) & (edges <= stop)]):
                stop = int(within[-1])
            batches.append(slice(first, stop))
            first = stop
        return batches
