"""Refuses a job that cannot fit, before any frame is read."""

import math

from cbct_mbir.errors import InputError
from cbct_mbir.prepare.selection import Selection, stored_scanner
from cbct_mbir.prepare.upright import Upright
from cbct_mbir.recon.memory import bytes_needed
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import Config

FRAME_WORK_BYTES = 40  # for each pixel of one stored frame: the flat, dark, masks and temporaries


def job_bytes(raw: RawScan, config: Config, rank_count: int = 1) -> int:
    """The memory that each process takes to reconstruct this scan."""
    scanner = Selection.of(raw.shape, config.scan).scanner(stored_scanner(raw, config.geometry))
    scanner = Upright.of(scanner, config.geometry).scanner
    return bytes_needed(scanner, config, rank_count) + FRAME_WORK_BYTES * math.prod(raw.shape[1:])


def check_memory(raw: RawScan, config: Config, ranks: Communicator = SINGLE_PROCESS) -> None:
    """Refuse a job that does not fit, and name a binning at which it would."""
    available, needed = available_bytes() // ranks.local_size, job_bytes(raw, config, ranks.size)
    if needed <= available:
        return
    advice = "Ask for a smaller volume.shape"
    _, rows, columns = raw.shape
    # Binned to one row, a cone-beam scan would be another kind of job.
    for binning in range(2, min(rows // 2 + 1 if rows > 1 else columns, columns, 65)):
        binned = config.model_copy(update={"scan": config.scan.model_copy(update={"binning": binning})})
        if job_bytes(raw, binned, ranks.size) <= available:
            advice = f"It would fit with --set scan.binning={binning}, or ask for a smaller volume.shape"
            break
    raise InputError(
        f"{raw.name}: this job needs about {needed / 2**30:.1f} GiB of memory, but "
        f"{available / 2**30:.1f} GiB "
        f"is available{' to each rank' * (ranks.size > 1)}. {advice}."
    )
