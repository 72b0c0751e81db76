"""Feldkamp, Davis and Kress: filter and backproject, a few views at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from itertools import zip_longest

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.projector.warp import TAP_REACH
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.chunks import FEWEST_CHUNK_VIEWS, own_chunks, views_per_chunk
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import equal_parts

log = logging.getLogger(__name__)

# GPU memory, in frames padded for the ramp filter: for each view in progress, and for the filter's tables.
DEVICE_FRAMES, DEVICE_TABLES = 10, 2
GEOMETRY_FLOATS = 16  # of GPU memory, at most, for each view and for each plane


def _placement(ramp: RampFilter, grid: Grid, backend: Backend) -> tuple[ArrayOps, int, int]:
    """Choose where FDK runs, and how many y planes and how many views it handles at once."""
    planes, plane = max(grid.shape[1], 1), grid.shape[0] * grid.shape[2]
    views, frame = views_per_chunk(ramp.scanner.shape), ramp.scanner.shape[0] * ramp.length
    room = backend.room - DEVICE_TABLES * frame - GEOMETRY_FLOATS * (ramp.scanner.views + planes)
    view = DEVICE_FRAMES * frame
    if not plane + view <= room < math.inf:
        return HOST, planes, views
    # The volume gets memory first, since each further part of it costs another pass over the scan.
    planes = min(int(room - min(FEWEST_CHUNK_VIEWS * view, max(room / 8, view))) // plane, planes) or 1
    return backend.array_ops(0, 1, 1), planes, min(int(room - planes * plane) // view, views)


def sees(scanner: Scanner, views: slice, grid: Grid, radius_mm: float) -> bool:
    """Whether these views contribute to the grid. Always true, except in a helical scan."""
    if not scanner.is_helical:
        return True
    heights, (bottom, top) = scanner.steady_heights_mm[views], grid.bounds_mm(0)
    margin = (scanner.wander_pixels[0] + TAP_REACH + 1) * scanner.pixel_mm[0]
    furthest = scanner.source_to_axis_mm + min(radius_mm, grid.radius_range_mm[1])
    reach = (np.abs(scanner.rows_mm).max() + margin) * furthest / scanner.source_to_detector_mm
    return bool(heights.min() - reach < top and heights.max() + reach > bottom)


def _filtered_in_turn(
    ramp: RampFilter,
    integrals: Callable[[slice], Floats],
    chunks: list[list[slice]],
    ops: ArrayOps,
    ranks: Communicator,
) -> Iterator[tuple[slice, Floats]]:
    """Yield all ranks' filtered chunks on every rank. Each filters one chunk, then they exchange them."""
    for turn in zip_longest(*chunks):
        own = turn[ranks.rank] and ramp.apply(integrals(turn[ranks.rank]), turn[ranks.rank], ops)
        for owner, views in enumerate(turn):
            if views:
                frames = (
                    own if owner == ranks.rank else ops.zeros((views.stop - views.start, *ramp.scanner.shape))
                )
                ranks.broadcast(frames, owner)
                yield views, frames
        own = frames = None  # free them before the next are made


def fdk(
    ramp: RampFilter,
    integrals: Callable[[slice], Floats],
    grid: Grid,
    radius_mm: float,
    backend: Backend,
    ranks: Communicator,
) -> Floats:
    """Reconstruct by FDK, and return this rank's planes as a NumPy array [y, x, z].

    Each rank calls `integrals` only for its own views.
    """
    scanner, own = ramp.scanner, grid.planes(ranks.own_part(grid.shape[1]))
    ops, most_planes, most_views = _placement(ramp, own, backend)
    passes = max(ranks.allgather(math.ceil(own.shape[1] / most_planes)))
    if passes > 1:
        log.info("FDK's volume does not fit on the GPU, so it is made in %d passes over the scan.", passes)
    # Together, the ranks hold as many views as one process would.
    most_views = min(most_views, max(views_per_chunk(scanner.shape) // ranks.size, FEWEST_CHUNK_VIEWS))
    mine = own_chunks(scanner.frames_shape, ranks, min(ranks.allgather(most_views)))
    chunks = ranks.allgather([views for views in mine if sees(scanner, views, grid, radius_mm)])

    def accumulated(part: Grid) -> Floats:
        projector = (
            backend.projector(Plan(scanner=scanner, grid=part, radius_mm=radius_mm))
            if part.shape[1]
            else None
        )
        total = ops.zeros(part.native_shape)
        for views, frames in _filtered_in_turn(ramp, integrals, chunks, ops, ranks):
            if projector:
                projector.accumulate_fdk(frames, views, total)
            progress.advance(views.stop - views.start)
            del frames
        return on_host(total)

    count = sum(views.stop - views.start for share in chunks for views in share)
    with Progress("FDK views", passes * count) as progress:
        if passes == 1:
            return accumulated(own)
        volume = np.empty(own.native_shape, np.float32)
        for planes in equal_parts(own.shape[1], passes):
            volume[planes] = accumulated(own.planes(planes))
        return volume
