"""cbct-mbir evaluate"""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from cbct_mbir.cli import tradeoff
from cbct_mbir.cli.options import PATH, POSITIVE, disc_options, output_options, print_summary
from cbct_mbir.errors import InputError

Point = tuple[float, float, float]


@click.group()
def command() -> None:
    """Measure resolution, noise and error in volumes."""


command.add_command(tradeoff.command, "tradeoff")


def _picture_beside(output: Path | None, force: bool, inputs: Iterable[Path]) -> Path | None:
    from cbct_mbir.io.atomic import beside, check_output

    if output is None:
        return None
    picture = beside(output, ".png")
    for path in (output, picture):
        check_output(path, force=force, inputs=list(inputs))
    return picture


def _write(output: Path, datasets: dict[str, Any], summary: dict[str, Any]) -> None:
    from cbct_mbir.io.results import write_results
    from cbct_mbir.settings import Config

    write_results(output, datasets, summary, Config())


@command.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@disc_options
@output_options(required=False)
def edge(
    volume_path: Path, center_mm: Point, radius_mm: float, output: Path | None, force: bool, as_json: bool
) -> None:
    """The width and MTF of the edge of a disc, rod or sphere."""
    from cbct_mbir.io.volumes import read_volume
    from cbct_mbir.metrics.edge import frequency_at, measure_edge
    from cbct_mbir.plots.quality import plot_edge

    picture = _picture_beside(output, force, [volume_path])
    found = measure_edge(*read_volume(volume_path), center_mm, radius_mm)
    summary: dict[str, Any] = {
        name: getattr(found, name) for name in ("fwhm_mm", "radius_mm", "contrast_per_mm")
    }
    summary |= {
        f"mtf{percent}_per_mm": frequency_at(found.frequency_per_mm, found.mtf, percent / 100)
        for percent in (50, 10)
    }
    if output and picture:
        curves = ("distance_mm", "profile", "fitted", "frequency_per_mm", "mtf")
        _write(output, {name: getattr(found, name) for name in curves}, summary)
        plot_edge(picture, found, volume_path.name)
    print_summary(summary, as_json)


@command.command()
@click.argument("volume_path", metavar="VOLUME", type=PATH)
@disc_options
@click.option(
    "--height-mm", type=click.FloatRange(min=0), default=0, help="Of the region.  [default: one slice]"
)
@output_options(required=False)
def noise(
    volume_path: Path,
    center_mm: Point,
    radius_mm: float,
    height_mm: float,
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """The variance and noise power spectrum in a uniform cylinder."""
    from cbct_mbir.io.volumes import read_volume
    from cbct_mbir.metrics.noise import measure_noise
    from cbct_mbir.plots.quality import plot_noise

    picture = _picture_beside(output, force, [volume_path])
    volume, grid = read_volume(volume_path)
    found = measure_noise(volume, grid, center_mm, radius_mm, height_mm)
    summary = {"mean": found.mean, "variance": found.variance, "voxels": found.voxels}
    if output and picture:
        _write(
            output,
            {"frequency_per_mm": found.frequency_per_mm, "nps": found.power, "nps_2d": found.power_2d},
            summary,
        )
        plot_noise(picture, found, grid, volume_path.name)
    print_summary(summary, as_json)


@command.command()
@click.argument("paths", metavar="VOLUME... REFERENCE", type=PATH, nargs=-1, required=True)
@click.option("--center-mm", type=float, nargs=3, metavar="Z Y X", help="Of a box to compare in.")
@click.option(
    "--size-mm", type=POSITIVE, nargs=3, metavar="Z Y X", help="Of that box.  [default: all the overlap]"
)
@click.option("--bone-threshold", type=float, default=0.04, show_default=True, help="In 1/mm.")
@output_options(required=False)
def compare(
    paths: tuple[Path, ...],
    center_mm: Point | None,
    size_mm: Point | None,
    bone_threshold: float,
    output: Path | None,
    force: bool,
    as_json: bool,
) -> None:
    """RMSE, SSIM and bone overlap against a reference volume, or a simulated scan's truth."""
    from cbct_mbir.io.volumes import read_volume
    from cbct_mbir.metrics.compare import compare as compare_volumes
    from cbct_mbir.metrics.compare import plate_thickness_mm
    from cbct_mbir.metrics.regions import crop, finite, overlap, resample
    from cbct_mbir.plots.quality import plot_comparison

    if len(paths) < 2:
        raise InputError("Give a volume and, last, the reference to compare it with.")
    picture = _picture_beside(output, force, paths)
    *tested, reference_path = paths
    reference, whole = read_volume(reference_path)
    height, depth, width = (size / 2 for size in size_mm or (float("inf"),) * 3)
    reference, box = crop(reference, whole, center_mm or whole.center_mm, (height, depth, width))
    grid, volumes = box, []
    for path in tested:
        volume, own = read_volume(path)
        grid = overlap(grid, own)
        volumes.append((resample(volume, own, grid).copy(), grid))
    reference = resample(reference, box, grid)

    rows, datasets = [], {}
    images = [(reference_path.name, reference[len(reference) // 2])]
    for index, (path, (volume, own)) in enumerate(zip(tested, volumes, strict=True)):
        volume = finite(resample(volume, own, grid))
        result = compare_volumes(volume, reference, grid.voxel_mm, bone_threshold)
        rows.append({"volume": str(path), **asdict(result)})
        datasets[f"difference/{index}"] = (volume - reference).astype("f4")
        images.append((f"{path.name}\nRMSE {result.rmse:.3g} per mm", volume[len(volume) // 2]))
    # The first volume's figures also stand at the top, which is all there is to the usual case of one.
    thickness = plate_thickness_mm(reference > bone_threshold, grid.voxel_mm)
    summary = {**rows[0], "reference_bone_thickness_mm": thickness, "volumes": rows}
    if output and picture:
        _write(output, datasets, {**summary, "voxel_mm": grid.voxel_mm, "origin_mm": grid.origin_mm})
        plot_comparison(picture, images, grid)
    print_summary(summary, as_json)
