"""From a scan as it is stored to a volume."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cbct_mbir.config.dump import dump_config
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import check_outputs
from cbct_mbir.io.checkpoint import checkpoint_path
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.io.writers import volume_format
from cbct_mbir.io.writers.volume import StoredVolume
from cbct_mbir.jobs.memory import check_memory
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.recon import Reconstruction, reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator

log = logging.getLogger(__name__)


def reconstruct_scan(
    source: ScanInput,
    backend: str = "auto",
    device: int | None = None,
    ranks: Communicator = SINGLE_PROCESS,
    checkpointer: Checkpointer | None = None,
    *,
    auto: bool = False,
) -> Reconstruction:
    """Check that the job fits, correct the frames, and reconstruct them. Every rank gets the volume."""
    started = time.monotonic()
    check_memory(source.raw, source.config, ranks)
    chosen = select_backend(backend, device, ranks.local_rank)
    if ranks.size > 1:
        for rank, description in enumerate(ranks.allgather(chosen.describe())):
            log.info("Rank %d: %s", rank, description)
    config = checkpointer.recall(source.config) if checkpointer else source.config
    scan = prepare_scan(
        source.raw, config, ranks, needs_gain=config.reconstruction.method != "fdk", auto=auto
    )
    result = reconstruct(scan, chosen, ranks, checkpointer)
    summary = {**result.summary, **scan.report, "ranks": ranks.size, "seconds": time.monotonic() - started}
    return replace(result, summary=summary)


def check_volume_output(output: Path, inputs: Sequence[Path], *, force: bool, resume: bool) -> None:
    """Refuse, before any work, an output that would replace something by accident."""
    check_outputs(output, [".png"], force=force, inputs=inputs)
    if (saved := checkpoint_path(output)).exists() and not (resume or force):
        raise InputError(f"{saved} holds an unfinished solve. Go on with --resume, or drop it with --force.")


def write_reconstruction(output: Path, result: Reconstruction) -> None:
    """The volume and its record, in the format that the name's ending stands for."""
    stored = StoredVolume(
        values=result.volume,
        grid=result.grid,
        config=dump_config(result.config),
        summary=result.summary,
        history=result.history,
    )
    volume_format(output).write(output, stored)
