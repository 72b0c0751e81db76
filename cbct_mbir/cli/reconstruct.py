"""The `cbct-mbir reconstruct` command."""

from contextlib import nullcontext
from pathlib import Path

import click

from cbct_mbir.cli.group import command_line
from cbct_mbir.cli.options import (
    EXIT_NEEDS_CHECKING,
    PATH,
    auto_option,
    backend_options,
    calibration_option,
    checkpoint_option,
    config_options,
    format_option,
    memory_option,
    output_options,
    print_lines,
    print_summary,
)


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@auto_option
@calibration_option
@click.option(
    "--strict",
    is_flag=True,
    help="Exit with 3 if a warning casts doubt on the volume, which is still written.",
)
@output_options(claims=False)
@format_option
@config_options
@backend_options
@memory_option
@checkpoint_option
@click.option("--resume", is_flag=True, help="Go on from where this job stopped, if it has begun.")
@click.option("--no-mpi", is_flag=True, help="Run alone, even inside a job step of several tasks.")
def command(
    scan_path: Path,
    auto: bool,
    calibration_path: Path | None,
    strict: bool,
    output: Path,
    force: bool,
    as_json: bool,
    folder_format: str | None,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    backend: str,
    device: int | None,
    threads: int | None,
    memory: float | None,
    checkpoint_every: float,
    resume: bool,
    no_mpi: bool,
) -> None:
    """Reconstruct a volume from a scan.

    The output is HDF5, TIFF, NIfTI, NRRD, MetaImage or OME-Zarr by its suffix, or a folder of slices with
    --format. A PNG of three slices goes beside it. `-c VOLUME` repeats the run that made a volume. A job that
    does not fit in memory is done in slabs. Under mpiexec or srun, the ranks share the views and the volume.
    """
    from cbct_mbir.cli.brief import brief
    from cbct_mbir.io.claim import claimed
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.io.scans.opening import open_scan
    from cbct_mbir.io.volumes import volume_format
    from cbct_mbir.jobs.file_sink import Destination
    from cbct_mbir.jobs.requests import with_calibration
    from cbct_mbir.jobs.to_file import reconstruct_to_file
    from cbct_mbir.runtime.memory import capped
    from cbct_mbir.runtime.mpi import joined_ranks
    from cbct_mbir.runtime.warnings import collected_warnings

    volume_format(output, folder_format)  # refuses an unknown format before the scan is opened
    destination = Destination(path=output, folder_format=folder_format, force=force, resume=resume)
    with (
        collected_warnings() as warnings,
        joined_ranks(threads, alone=no_mpi) as ranks,
        nullcontext() if ranks.rank else claimed(output, force=force),
        capped(memory),
        open_scan(scan_path, user_layers(config_files, overrides)) as opened,
    ):
        source = with_calibration(opened, calibration_path)
        written = reconstruct_to_file(
            source,
            destination,
            warnings,
            ranks,
            command=command_line(),
            auto=auto,
            backend=backend,
            device=device,
            checkpoint_every=checkpoint_every,
        )
    if not written:
        return
    summary, picture = written
    if as_json:
        print_summary({**summary, "output": str(output)}, as_json)
    else:
        print_lines(brief(summary, source.config.reconstruction, output, picture))
    if strict and summary["verdict"] != "sound":
        click.get_current_context().exit(EXIT_NEEDS_CHECKING)
