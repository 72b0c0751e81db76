"""From a scan as it is stored to a volume on the disk, of any size, on any number of ranks."""

import logging
import time
import zlib
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.io.checkpoint import FileCheckpointer, checkpoint_path
from cbct_mbir.io.checkpoint_identity import Identity, open_choices
from cbct_mbir.io.finished_slabs import FinishedSlabs
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.reconstruct import check_ranks_agree, job_summary, prepare_task
from cbct_mbir.jobs.volume_output import Destination, VolumeOutput
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.recon import Outcome, Task
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Written:
    """What rank 0 has to tell of the output."""

    outcome: Outcome
    sections: list[Floats]  # the middle slice along z, y and x


def _checksums(scan: Scan, ranks: Communicator) -> dict[str, int]:
    """Frames that `deblur` wrote have not been read through yet."""
    if (frames := scan.checksum) is None:
        chunks = map(scan.transmission, own_chunks(scan.scanner.frames_shape, ranks))
        own = np.array(
            [zlib.crc32(np.ascontiguousarray(frame).data) for chunk in chunks for frame in chunk], "<u4"
        )
        frames = zlib.crc32(np.concatenate(ranks.allgather(own)).data)
    return {"checksum": frames, "angles": zlib.crc32(scan.scanner.packed_angles())}


def _make_slab(
    task: Task, slices: slice, checkpointer: FileCheckpointer, output: VolumeOutput | None
) -> None:
    slab = task.method.slab(slices, checkpointer)
    if output:
        output.begin_slab(slab)
    for first, values in slab.presented(task.requested, task.scan.scanner.field_radius_mm, task.ranks):
        assert output
        output.write(first, values)
    if output:
        output.end_slab(slab)
        if output.is_resumable and slab.record.misfit:  # a solve
            checkpointer.discard()
    task.ranks.allgather(None)  # no rank saves the next slab's solve before that is done


def reconstruct_to_file(
    source: ScanInput,
    destination: Destination,
    backend: str,
    device: int | None,
    ranks: Communicator,
    *,
    auto: bool,
    checkpoint_every: float,
) -> Written | None:
    """Check that the job can be done, correct the frames, and reconstruct them. Only rank 0 gets a result."""
    started, is_root = time.monotonic(), ranks.rank == 0
    if is_root:
        destination.check(source.files)
    planner = Planner.of(source.raw, source.config, ranks)
    planner.checked_slabs()
    if is_root:
        destination.check_space(planner.work.requested)
    check_ranks_agree(source, ranks)
    chosen = select_backend(backend, device, ranks)

    path, resume = checkpoint_path(destination.path), destination.resume
    checkpointer = FileCheckpointer(path, ranks, every_seconds=checkpoint_every, resume=resume)
    earlier = FinishedSlabs.load(destination.path) if resume and is_root else None
    config = checkpointer.recall(source.config)
    config = ranks.from_root(lambda: earlier.identity.recalled_into(config) if earlier else config)
    task = prepare_task(source, config, chosen, ranks, auto=auto)

    planner, first = planner.knowing(task), ranks.from_root(lambda: earlier.slices if earlier else 0)
    begun = None
    if checkpointer.is_resuming and task.scan.config.reconstruction.is_iterative:
        begun = checkpointer.saved_slab() or slice(0, task.visible.shape[0])
    slabs = ranks.from_root(lambda: planner.checked_slabs(first, begun))
    checksums = _checksums(task.scan, ranks) if first or len(slabs) > 1 else {}
    output = None
    if is_root:
        output = VolumeOutput(
            destination, task, Identity.of(task.scan.config, checksums, open_choices(source.config)), earlier
        )
        planner.announce(slabs, chosen)
    with output.writing() if output else nullcontext():
        for index, slices in enumerate(slabs):
            if first or len(slabs) > 1:
                log.info(
                    "Slab %d of %d: slices %d to %d.", index + 1, len(slabs), slices.start, slices.stop - 1
                )
            _make_slab(task, slices, checkpointer, output)
        if not output:
            return None
        outcome = task.outcome(output.finished.records)
        outcome.warn_of_doubts()
        outcome = replace(outcome, summary={**outcome.summary, **job_summary(task, started)})
        output.finish(outcome)
    if (destination.force or outcome.config.reconstruction.is_iterative) and not checkpointer.is_kept:
        checkpointer.discard()
    return Written(outcome, output.finished.sections)
