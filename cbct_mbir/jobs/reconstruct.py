"""From a scan as it is stored to a volume."""

import logging
import time
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cbct_mbir.config.dump import dump_config
from cbct_mbir.errors import InputError
from cbct_mbir.io.atomic import beside, check_output, is_among
from cbct_mbir.io.checkpoint import checkpoint_path
from cbct_mbir.io.scans import ScanInput
from cbct_mbir.io.writers import VOLUME_FORMATS, check_volume_path, volume_format
from cbct_mbir.io.writers.volume import StoredVolume
from cbct_mbir.jobs.memory import check_memory
from cbct_mbir.prepare import prepare_scan
from cbct_mbir.projector.backends import select_backend
from cbct_mbir.recon import Reconstruction, reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator

log = logging.getLogger(__name__)


def _check_ranks_agree(source: ScanInput, ranks: Communicator) -> None:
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
    _check_ranks_agree(source, ranks)
    chosen = select_backend(backend, device, ranks)
    config = checkpointer.recall(source.config) if checkpointer else source.config
    scan = prepare_scan(
        source.raw,
        config,
        ranks,
        needs_gain=config.reconstruction.method != "fdk",
        auto=auto,
        for_volume=True,
    )
    result = reconstruct(scan, chosen, ranks, checkpointer)
    summary = {**result.summary, **scan.report, "ranks": ranks.size, "seconds": time.monotonic() - started}
    return replace(result, summary=summary)


def preview_path(output: Path, inputs: Sequence[Path]) -> Path:
    """v.png for v.h5; but v.h5.png if that is an input, or the preview of a volume in another format."""
    usual = beside(output, ".png")
    longer = output.with_name(f"{output.name}.png" if output.suffix else f"{output.name}.slices.png")
    if longer.exists() or not usual.exists():
        return longer if longer.exists() else usual
    has_sibling = any(usual.with_suffix(suffix).exists() for suffix in (*VOLUME_FORMATS, ""))
    return longer if is_among(usual, inputs) or (has_sibling and not output.exists()) else usual


def check_volume_output(
    output: Path, inputs: Sequence[Path], folder_format: str | None = None, *, force: bool, resume: bool
) -> None:
    """Refuse, before any work, an output that would replace something by accident."""
    check_volume_path(output, folder_format, force=force, inputs=inputs)
    check_output(preview_path(output, inputs), force=force, inputs=inputs)
    if is_among(checkpoint_path(output), inputs):
        raise InputError(
            f"{checkpoint_path(output)} is an input, and would be replaced. Choose another output."
        )
    if (saved := checkpoint_path(output)).exists() and not (resume or force):
        raise InputError(f"{saved} holds an unfinished solve. Go on with --resume, or drop it with --force.")


def write_reconstruction(output: Path, result: Reconstruction, folder_format: str | None = None) -> None:
    """The volume and its record, as a folder of slices or in the format that the name's ending stands for."""
    stored = StoredVolume(
        values=result.volume,
        grid=result.grid,
        config=dump_config(result.config),
        summary=result.summary,
        history=result.history,
    )
    volume_format(output, folder_format).write(output, stored)
