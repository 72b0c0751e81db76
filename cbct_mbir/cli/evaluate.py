"""cbct-mbir evaluate"""

from collections.abc import Sequence
from pathlib import Path

import click

from cbct_mbir.choices import BONE_THRESHOLD
from cbct_mbir.cli import design, tradeoff
from cbct_mbir.cli.options import PATH, POSITIVE, backend_options, disc_options, memory_option, output_options
from cbct_mbir.cli.reports import finish


@click.group()
def command() -> None:
    """Measure resolution, noise and error in volumes, or predict them for a design."""


command.add_command(design.command, "design")
command.add_command(tradeoff.command, "tradeoff")


def _check(output: Path | None, force: bool, inputs: Sequence[Path]) -> None:
    """Refuse an output that cannot be written. Call it before any volume is read."""
    from cbct_mbir.io.atomic import check_outputs
    from cbct_mbir.jobs.report import PICTURE

    if output:
        check_outputs(output, PICTURE, force=force, inputs=inputs)


@command.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@disc_options
@output_options(required=False)
def edge(
    volume_path: Path,
    center_mm: tuple[float, float, float],
    radius_mm: float,
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """The width and MTF of the edge of a disc, rod or sphere."""
    from cbct_mbir.jobs.evaluate import VolumeInput, evaluate_edge

    _check(output, force, [volume_path])
    finish(evaluate_edge(VolumeInput.at(volume_path), center_mm, radius_mm), output, force, as_json)


@command.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@disc_options
@click.option(
    "--height-mm",
    type=click.FloatRange(min=0),
    default=0,
    help="The cylinder's height.  [default: one slice]",
)
@output_options(required=False)
def noise(
    volume_path: Path,
    center_mm: tuple[float, float, float],
    radius_mm: float,
    height_mm: float,
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """The variance and noise power spectrum in a uniform cylinder."""
    from cbct_mbir.jobs.evaluate import VolumeInput, evaluate_noise

    _check(output, force, [volume_path])
    finish(
        evaluate_noise(VolumeInput.at(volume_path), center_mm, radius_mm, height_mm), output, force, as_json
    )


@command.command()
@click.argument("paths", metavar="VOLUME... REFERENCE", type=PATH, nargs=-1, required=True)
@click.option("--center-mm", type=float, nargs=3, metavar="Z Y X", help="The centre of a box to compare in.")
@click.option(
    "--size-mm",
    type=POSITIVE,
    nargs=3,
    metavar="Z Y X",
    help="The size of that box.  [default: all the overlap]",
)
@click.option(
    "--bone-threshold",
    type=float,
    default=BONE_THRESHOLD,
    show_default=True,
    help="Voxels above this, in 1/mm, count as bone.",
)
@output_options(required=False)
def compare(
    paths: tuple[Path, ...],
    center_mm: tuple[float, float, float] | None,
    size_mm: tuple[float, float, float] | None,
    bone_threshold: float,
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """RMSE, SSIM and bone overlap against a reference volume, or a simulated scan's truth."""
    from cbct_mbir.jobs.evaluate import VolumeInput, evaluate_comparison

    _check(output, force, paths)
    finish(
        evaluate_comparison(list(map(VolumeInput.at, paths)), center_mm, size_mm, bone_threshold),
        output,
        force,
        as_json,
    )


@command.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@click.argument("scan_path", metavar="SCAN", type=PATH)
@output_options(required=False)
@backend_options
@memory_option
def quality(
    volume_path: Path,
    scan_path: Path,
    output: Path | None,
    force: bool,
    as_json: bool,
    backend: str,
    device: int | None,
    threads: int | None,
    memory: float | None,
) -> None:
    """The resolution that a volume's data support, and a map of its noise.

    SCAN is the scan that VOLUME was made from. It takes about twice as long as that reconstruction.
    """
    from cbct_mbir.io.scans.opening import open_scan
    from cbct_mbir.jobs.evaluate import VolumeInput
    from cbct_mbir.jobs.quality import evaluate_quality
    from cbct_mbir.projector.backends import select_backend
    from cbct_mbir.runtime.memory import capped
    from cbct_mbir.runtime.mpi import joined_ranks

    _check(output, force, [volume_path, scan_path])
    with joined_ranks(threads, alone=True), capped(memory):
        report = evaluate_quality(
            VolumeInput.at(volume_path),
            lambda layer: open_scan(scan_path, [layer]),
            select_backend(backend, device),
        )
    finish(report, output, force, as_json)
