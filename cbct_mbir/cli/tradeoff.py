"""cbct-mbir evaluate tradeoff"""

from pathlib import Path
from typing import Any

import click

from cbct_mbir.choices import COMPARED_METHODS, SWEPT_METHODS
from cbct_mbir.cli.options import (
    PATH,
    POSITIVE,
    backend_options,
    calibration_option,
    config_options,
    disc_options,
    output_options,
    print_summary,
    shard_option,
)
from cbct_mbir.cli.reports import finish, opened_for


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@click.option("--clean", "clean_path", type=PATH, help="The same scan without noise, for the edge's width.")
@disc_options
@click.option(
    "--method",
    "methods",
    type=click.Choice(SWEPT_METHODS),
    multiple=True,
    default=COMPARED_METHODS,
    show_default=True,
    help="The second is matched to the first.",
)
@click.option("--beta", "betas", type=POSITIVE, multiple=True, help="A point for every method.")
@click.option(
    "--resolution-mm",
    "widths",
    type=POSITIVE,
    multiple=True,
    help="A point for every method, by the width of an edge.  [default: six]",
)
@click.option(
    "--variance", type=POSITIVE, help="The variance at which to match, in 1/mm^2.  [default: FDK's]"
)
@click.option(
    "--solve-matched", is_flag=True, help="Reconstruct the matched points, for images, MTF and NPS."
)
@shard_option("Only solve this part, counted from 0.")
@output_options(claims=False)
@config_options
@calibration_option
@backend_options
def command(
    scan_path: Path,
    clean_path: Path | None,
    center_mm: tuple[float, float, float],
    radius_mm: float,
    methods: tuple[Any, ...],
    betas: tuple[float, ...],
    widths: tuple[float, ...],
    variance: float | None,
    solve_matched: bool,
    shard: tuple[int, int] | None,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    calibration_path: Path | None,
    backend: str,
    device: int | None,
    threads: int | None,
) -> None:
    """Noise against resolution at a disc, for each method.

    Finished points are kept in the folder OUTPUT.points, so running it again resumes. In a job array, give
    each task a --shard, then run it once without.
    """
    from cbct_mbir.io.claim import claimed
    from cbct_mbir.jobs.report import PICTURE
    from cbct_mbir.jobs.sweep import Sweep
    from cbct_mbir.projector.backends import select_backend
    from cbct_mbir.runtime.threads import set_threads

    if not shard:  # shards share the folder of points, and never write the output
        click.get_current_context().with_resource(claimed(output, force=force))
    set_threads(threads)
    paths = [scan_path, clean_path] if clean_path else [scan_path]
    with opened_for(
        output, PICTURE, force or bool(shard), paths, config_files, overrides, calibration_path
    ) as sources:
        sweep = Sweep(
            sources,
            center_mm,
            radius_mm,
            methods=methods,
            betas=betas,
            widths=widths,
            folder=output.with_name(output.name + ".points"),
            backend=select_backend(backend, device),
        )
    if shard:
        print_summary(sweep.solve_shard(*shard), as_json)
    else:
        finish(sweep.report(variance, solve_matched=solve_matched), output, force, as_json)
