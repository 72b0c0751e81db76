"""Feldkamp, Davis and Kress: filter and backproject, a few views at a time."""

import logging
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.cpu import BundledProjector, CpuBackend
from cbct_mbir.projector.warp import TAP_REACH
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.chunks import (
    CHUNK_COPIES,
    FEWEST_CHUNK_VIEWS,
    floats_for_frames,
    own_chunks,
    views_per_chunk,
)
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.rows import Reader
from cbct_mbir.runtime.threads import equal_parts, map_items, split_range

log = logging.getLogger(__name__)

# GPU memory, in frames padded for the ramp filter: for each view in progress, and for the filter's tables.
DEVICE_FRAMES, DEVICE_TABLES = 10, 2
PIECE_PIXELS = 1 << 19  # that one thread reads and filters at a time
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


def _filtering_on_host(ramp: RampFilter, integrals: Reader, most_views: int, floats: int) -> Reader:
    """Return a function that reads and filters up to `most_views` views, into the same array each time.

    Each thread takes a few views from the file to the filter, so they stay in its cache, and one can read
    while the others compute. The threads use about `floats` between them.
    """
    pixels, filtered = math.prod(ramp.scanner.shape), np.empty((most_views, *ramp.scanner.shape), np.float32)
    at_once = max(min(PIECE_PIXELS, floats // (2 * CHUNK_COPIES)) // pixels, 1)
    workers = max(floats // (CHUNK_COPIES * at_once * pixels), 1)

    def read(views: slice) -> Floats:
        def work(part: slice) -> None:
            piece = slice(views.start + part.start, views.start + part.stop)
            ramp.apply(integrals(piece), piece, out=filtered[part])

        map_items(work, split_range(views.stop - views.start, at_once), workers)
        return filtered[: views.stop - views.start]

    return read


def _filtered_in_turn(
    filtered: Reader, chunks: list[list[slice]], shape: tuple[int, int], ops: ArrayOps, ranks: Communicator
) -> Iterator[tuple[slice, Floats]]:
    """Yield all ranks' filtered chunks on every rank. Each filters one chunk, then they exchange them."""
    for turn in zip_longest(*chunks):
        own = turn[ranks.rank] and filtered(turn[ranks.rank])
        for owner, views in enumerate(turn):
            if views:
                frames = own if owner == ranks.rank else ops.zeros((views.stop - views.start, *shape))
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
    *,
    bundle_views: bool = False,
) -> Floats:
    """Reconstruct by FDK, and return this rank's planes as a NumPy array [y, x, z].

    Each rank calls `integrals` only for its own views, and may do so from several threads. With
    `bundle_views`, the CPU backprojects `Bundles` of views where that is much quicker.
    """
    scanner, own = ramp.scanner, grid.planes(ranks.own_part(grid.shape[1]))
    ops, most_planes, most_views = _placement(ramp, own, backend)
    passes = max(ranks.allgather(math.ceil(own.shape[1] / most_planes)))
    if passes > 1:
        log.info("FDK's volume does not fit on the GPU, so it is made in %d passes over the scan.", passes)
    # Together, the ranks hold as many views as one process would.
    most_views = min(most_views, max(views_per_chunk(scanner.shape) // ranks.size, FEWEST_CHUNK_VIEWS))
    pixels = math.prod(scanner.shape)
    floats = floats_for_frames(most_views * pixels, math.prod(own.shape)) // 2  # for batches, and for threads

    bundles, projector_for = None, backend.projector
    if bundle_views and isinstance(backend, CpuBackend):
        bundles = Bundles.suiting(Plan(scanner=scanner, grid=grid, radius_mm=radius_mm))
        if bundles:
            projector_for = partial(BundledProjector, kernels=backend.kernels, bundles=bundles)
            most_views = max(floats // (pixels * min(ranks.size, 2)), most_views)
    most_views, views = min(ranks.allgather(most_views)), ranks.own_part(scanner.views)
    mine = (
        bundles.batches(views, most_views) if bundles else own_chunks(scanner.frames_shape, ranks, most_views)
    )
    chunks = ranks.allgather([views for views in mine if sees(scanner, views, grid, radius_mm)])
    filtered = (
        _filtering_on_host(ramp, integrals, min(most_views, views.stop - views.start), floats)
        if ops is HOST
        else lambda views: ramp.apply(integrals(views), views, ops)
    )

    def accumulated(part: Grid) -> Floats:
        plan = Plan(scanner=scanner, grid=part, radius_mm=radius_mm) if part.shape[1] else None
        projector, total = plan and projector_for(plan), ops.zeros(part.native_shape)
        for views, frames in _filtered_in_turn(filtered, chunks, scanner.shape, ops, ranks):
            if projector:
                projector.accumulate_fdk(frames, views, total)
            progress.advance(views.stop - views.start)
            del frames
        return on_host(total)

    count = sum(views.stop - views.start for share in chunks for views in share)
    with Progress("FDK views" + ", in bundles" * bool(bundles), passes * count) as progress:
        if passes == 1:
            return accumulated(own)
        volume = np.empty(own.native_shape, np.float32)
        for planes in equal_parts(own.shape[1], passes):
            volume[planes] = accumulated(own.planes(planes))
        return volume
