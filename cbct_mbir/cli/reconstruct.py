"""cbct-mbir reconstruct"""

import logging
import time
from pathlib import Path

import click

from cbct_mbir.cli.options import PATH, backend_options, config_options, output_options, print_summary
from cbct_mbir.errors import InputError

log = logging.getLogger(__name__)


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@output_options()
@config_options
@backend_options
@click.option(
    "--checkpoint-every",
    metavar="SECONDS",
    type=click.FloatRange(min=0),
    default=600,
    show_default=True,
    help="How often a solve saves itself to OUTPUT.checkpoint; 0 is every iteration.",
)
@click.option("--resume", is_flag=True, help="Go on from the checkpoint, if there is one.")
def command(
    scan_path: Path,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    backend: str,
    device: int | None,
    threads: int | None,
    checkpoint_every: float,
    resume: bool,
) -> None:
    """Reconstruct a volume from a scan.

    The output is HDF5, TIFF or NIfTI by its suffix, with a PNG of three slices beside it. Under mpiexec or
    srun the views are shared out over the ranks.
    """
    from cbct_mbir.io.atomic import beside, check_output
    from cbct_mbir.io.checkpoint import FileCheckpointer, checkpoint_path
    from cbct_mbir.io.memory import check_memory
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.io.volumes import volume_format, write_volume
    from cbct_mbir.plots.slices import plot_slices
    from cbct_mbir.prepare import prepare_scan
    from cbct_mbir.projector.backends import select_backend
    from cbct_mbir.recon import reconstruct
    from cbct_mbir.runtime.mpi import joined_ranks

    started = time.monotonic()
    picture, saved = beside(output, ".png"), checkpoint_path(output)
    volume_format(output)
    with joined_ranks(threads) as ranks:
        with open_scan(scan_path, config_files, overrides) as source:
            if ranks.rank == 0:
                for path in (output, picture):
                    check_output(path, force=force, inputs=source.files)
                if saved.exists() and not (resume or force):
                    raise InputError(
                        f"{saved} holds an unfinished solve. Go on with --resume, or drop it with --force."
                    )
            check_memory(source.raw, source.config, ranks)
            chosen = select_backend(backend, device, ranks.local_rank)
            if ranks.size > 1:
                for rank, description in enumerate(ranks.allgather(chosen.describe())):
                    log.info("Rank %d: %s", rank, description)
            scan = prepare_scan(
                source.raw, source.config, ranks, needs_gain=source.config.reconstruction.is_iterative
            )
            checkpoints = FileCheckpointer(
                saved, scan.config, ranks, every_seconds=checkpoint_every, resume=resume
            )
            result = reconstruct(scan, chosen, ranks, checkpoints)
        if ranks.rank == 0:
            summary = {
                **result.summary,
                **scan.report,
                "ranks": ranks.size,
                "seconds": time.monotonic() - started,
            }
            write_volume(output, result.volume, result.grid, result.config, summary, result.history)
            if force or result.config.reconstruction.is_iterative:
                checkpoints.discard()
            plot_slices(picture, result.volume, result.grid, f"{scan_path.name}, {summary['method']}")
            print_summary({**summary, "output": str(output)}, as_json)
