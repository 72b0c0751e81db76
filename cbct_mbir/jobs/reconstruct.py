"""From a scan as it is stored to a volume in memory."""

import math
import time
import zlib
from dataclasses import replace
from typing import Any

from cbct_mbir.errors import InputError
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.projector import Backend
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.recon import Reconstruction, Task
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.settings import Config


def check_ranks_agree(source: ScanInput, ranks: Communicator) -> None:
    """A path may lead to another file on another node, and the ranks would then blend two scans."""
    if ranks.size == 1:
        return
    raw = source.raw
    frames = [raw.read(slice(view, view + 1)) for view in (0, raw.shape[0] // 2, raw.shape[0] - 1)]
    arrays = (*frames, raw.angles_deg, raw.flat, raw.dark)
    data = raw.shape, [array is not None and zlib.crc32(array.tobytes()) for array in arrays]
    for what, value in (("scans", data), ("settings", source.config.model_dump_json())):
        values = ranks.allgather(value)
        if others := [str(rank) for rank, each in enumerate(values) if each != values[0]]:
            raise InputError(
                f"The ranks were given different {what}: those of {', '.join(others[:8])} are not rank 0's. "
                f"Check that {raw.name} and the configs are the same files on every node."
            )


def prepare_task(
    source: ScanInput, config: Config, backend: Backend, ranks: Communicator, *, auto: bool
) -> Task:
    """Correct the frames, and settle the method."""
    needs_gain = config.reconstruction.method != "fdk"
    scan = prepare_scan(source.raw, config, ranks, needs_gain=needs_gain, auto=auto, for_volume=True)
    return Task.of(scan, backend, ranks)


def job_summary(task: Task, started: float) -> dict[str, Any]:
    """What a job adds to its method's summary."""
    return {**task.scan.report, "ranks": task.ranks.size, "seconds": time.monotonic() - started}


def reconstruct_scan(source: ScanInput, backend: str = "auto", *, auto: bool = False) -> Reconstruction:
    """In slabs, if the volume fits in memory but the work on it does not."""
    started, planner = time.monotonic(), Planner.of(source.raw, source.config)
    planner = replace(planner, held=FLOAT_BYTES * math.prod(planner.work.requested.shape))
    planner.checked_slabs()
    chosen = select_backend(backend)
    task = prepare_task(source, source.config, chosen, SINGLE_PROCESS, auto=auto)
    planner = planner.knowing(task)
    planner.announce(slabs := planner.checked_slabs(), chosen)
    result = task.in_memory(slabs, Checkpointer())
    return replace(result, summary={**result.summary, **job_summary(task, started)})
