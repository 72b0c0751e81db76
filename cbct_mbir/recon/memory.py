"""How much memory a reconstruction takes, known before any frame is read."""

import math

from cbct_mbir.geometry import Scanner
from cbct_mbir.recon.support.field_of_view import requested_grid, visible_grid
from cbct_mbir.recon.support.region import extended_support
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.chunks import views_per_chunk
from cbct_mbir.settings import Config

LIBRARIES = 300 << 20  # bytes: Python, NumPy, SciPy, HDF5 and Matplotlib
CHUNK_COPIES = 5  # as read, corrected, deblurred, filtered and staged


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
    volume_copies = 9.25 if settings.penalty == "huber" else 4.25
    frame_copies = 5 if settings.method in ("one-stage", "auto") else 3  # auto may come to the larger
    frame_copies += bool(config.scan.scatter or config.scan.beam_hardening)  # each reading's own trust
    solving = volume_copies * volume + frame_copies * frames
    return LIBRARIES + int(FLOAT_BYTES * max(starting, solving, volume + math.prod(requested.shape)))
