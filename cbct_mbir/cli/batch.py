"""The `cbct-mbir batch` command."""

from pathlib import Path

import click

from cbct_mbir.cli.options import (
    EXIT_NEEDS_CHECKING,
    EXIT_SOME_FAILED,
    FOLDER_FORMATS,
    PATH,
    auto_option,
    backend_options,
    calibration_option,
    checkpoint_option,
    config_options,
    json_option,
    memory_option,
    print_summary,
    shard_option,
)

FILE_FORMATS = ("h5", "tif", "nii", "nii.gz", "nrrd", "mha", "ome.zarr")


def _words(**options: object) -> list[str]:
    """The options that have a value, as `reconstruct` takes them."""
    return [f"--{name.replace('_', '-')}={value}" for name, value in options.items() if value is not None]


@click.command()
@click.argument(
    "scan_paths", metavar="SCAN...", type=click.Path(path_type=Path, readable=False), nargs=-1, required=True
)
@click.option(
    "-o", "--output", "folder", metavar="FOLDER", type=PATH, required=True, help="The folder to fill."
)
@click.option(
    "--format",
    "volume_format",
    type=click.Choice([*FILE_FORMATS, *FOLDER_FORMATS]),
    default="h5",
    show_default=True,
    help="The volumes' format.",
)
@auto_option
@calibration_option
@config_options
@shard_option("Only run every COUNT-th scan, from INDEX on, counted from 0.")
@click.option("--strict", is_flag=True, help="Exit with 3 if any scan needs checking.")
@click.option("--force", is_flag=True, help="Make every volume again.")
@json_option
@backend_options
@memory_option
@checkpoint_option
def command(
    scan_paths: tuple[Path, ...],
    folder: Path,
    volume_format: str,
    auto: bool,
    calibration_path: Path | None,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    shard: tuple[int, int] | None,
    strict: bool,
    force: bool,
    as_json: bool,
    backend: str,
    device: int | None,
    threads: int | None,
    memory: float | None,
    checkpoint_every: float,
) -> None:
    """Reconstruct many scans with the same settings.

    FOLDER gets each scan's volume, picture and log, the table results.csv and the page index.html. A scan
    that fails does not stop the rest, and makes the exit status 4. Running it again skips the scans that are
    done, and resumes one that was stopped.
    """
    from cbct_mbir.config.validation import validate
    from cbct_mbir.io import volumes
    from cbct_mbir.io.calibration import read_calibration
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.jobs.batch.entries import batch_entries
    from cbct_mbir.jobs.batch.run import Batch

    # A fault in what the scans share is refused once, and not for each of them.
    layers, entries = user_layers(config_files, overrides), batch_entries(scan_paths, folder, volume_format)
    folder_format = volume_format if volume_format in FOLDER_FORMATS else None
    volumes.check_output_settings(entries[0].volume, folder_format, validate(layers).output_settings)
    if calibration_path:
        read_calibration(calibration_path)
    settings = [
        *(f"--config={path}" for path in config_files),
        *(f"--set={text}" for text in overrides),
        *_words(calibration=calibration_path, format=folder_format),
        *["--auto"] * auto,
    ]
    summary = Batch(
        entries=entries,
        folder=folder,
        settings=settings,
        resources=_words(
            backend=backend, device=device, threads=threads, memory=memory, checkpoint_every=checkpoint_every
        ),
        files=[*(file for layer in layers for file in layer.files), *filter(None, [calibration_path])],
        force=force,
    ).run(shard or (0, 1))
    print_summary(summary, as_json)
    if summary["failed"] or (strict and summary["check"]):
        click.get_current_context().exit(EXIT_SOME_FAILED if summary["failed"] else EXIT_NEEDS_CHECKING)
