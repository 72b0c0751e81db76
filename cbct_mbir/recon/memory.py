"""How much memory a reconstruction takes, known before any frame is read."""

import math

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.recon.solve.preconditioner import COARSE_CELLS
from cbct_mbir.recon.support.field_of_view import requested_grid, visible_grid
from cbct_mbir.recon.support.region import extended_support
from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.chunks import views_per_chunk
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config

LIBRARIES = 300 << 20  # bytes: Python, NumPy, SciPy, HDF5 and Matplotlib
CHUNK_COPIES = 5  # as read, corrected, deblurred, filtered and staged
# A GPU cannot swap, so these are upper bounds.
DEVICE_EXTRA_VOLUMES = 2  # for metal, non-negativity and the missing cone
DEVICE_TABLES = 24  # of the size of a frame or of a slice
DEVICE_TEMPORARIES = 24  # of a padded block, in the covariance's inner solve


def _held_by_solve(config: Config, volume: int, frames: int) -> float:
    """The floats that stay from one iteration to the next, for a volume and frames of so many."""
    settings = config.reconstruction
    volume_copies = 9.25 if settings.penalty == "huber" else 4.25
    frame_copies = 5 if settings.method in ("one-stage", "auto") else 3  # auto may come to the larger
    frame_copies += bool(config.scan.scatter or config.scan.beam_hardening)  # each reading's own trust
    return volume_copies * volume + frame_copies * frames


def solver_ops(backend: Backend, plan: Plan, scan: Scan) -> ArrayOps:
    """Where a solve with this projector keeps its arrays: on the back end's device, if they fit there."""
    scanner, (planes, *plane) = plan.scanner, plan.grid.native_shape
    frame, volume = math.prod(scanner.shape), planes * math.prod(plane)
    padded = math.prod(PaddedFrame.around(scanner, scan.blur.total).shape)
    held = _held_by_solve(scan.config, volume, scanner.views * frame)
    held += DEVICE_EXTRA_VOLUMES * volume + scanner.views * frame * scan.config.reconstruction.treats_metal
    held += DEVICE_TABLES * (padded + volume // plane[1]) + min(COARSE_CELLS, planes) * math.prod(plane)
    if scanner.poses:  # a chunk on the upright twin of the detector, which is larger
        held += 2 * min(views_per_chunk(scanner.shape), scanner.views) * frame
    smallest_block = max(frame, *(volume // length for length in (planes, plane[1]) if length > 1), 1)
    return backend.array_ops(held, smallest_block, DEVICE_TEMPORARIES * padded / frame)


def bytes_needed(scanner: Scanner, config: Config, rank_count: int = 1) -> int:
    """For each of `rank_count` processes. An object wider than the detector takes somewhat more."""
    settings = config.reconstruction
    requested = requested_grid(scanner, config.volume)
    visible = visible_grid(scanner, requested)
    views = math.ceil(scanner.views / rank_count)
    chunk = CHUNK_COPIES * min(views_per_chunk(scanner.shape), views) * math.prod(scanner.shape)
    if not settings.is_iterative:
        return LIBRARIES + FLOAT_BYTES * (math.prod(visible.shape) + max(math.prod(requested.shape), chunk))

    region = extended_support(scanner, visible, 0)
    volume = math.prod(region.working.shape if settings.extend_grid else requested.shape)
    around = math.prod(region.surroundings.shape) if region.surroundings else 0
    frames = views * math.prod(scanner.select_rows(region.rows).shape)
    starting = around + volume + 2 * frames + chunk
    solving = _held_by_solve(config, volume, frames)
    return LIBRARIES + int(FLOAT_BYTES * max(starting, solving, volume + math.prod(requested.shape)))
