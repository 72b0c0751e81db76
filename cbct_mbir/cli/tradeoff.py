"""cbct-mbir evaluate tradeoff"""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from cbct_mbir.cli.options import (
    PATH,
    POSITIVE,
    backend_options,
    config_options,
    disc_options,
    output_options,
    print_summary,
)
from cbct_mbir.errors import InputError

log = logging.getLogger(__name__)

MOST_EXTENSIONS = 3


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@click.option("--clean", "clean_path", type=PATH, help="The same scan without noise, for the edge's width.")
@disc_options
@click.option(
    "--method",
    "methods",
    type=click.Choice(["correlated", "uncorrelated", "one-stage"]),
    multiple=True,
    default=("correlated", "uncorrelated"),
    show_default=True,
    help="The second is matched to the first.",
)
@click.option("--beta", "betas", type=POSITIVE, multiple=True, help="A point for every method.")
@click.option(
    "--resolution-mm", "widths", type=POSITIVE, multiple=True, help="Likewise, by width.  [default: six]"
)
@click.option("--variance", type=POSITIVE, help="At which to match, in 1/mm^2.  [default: FDK's]")
@click.option(
    "--solve-matched", is_flag=True, help="Reconstruct the matched points, for images, MTF and NPS."
)
@click.option(
    "--shard", type=int, nargs=2, metavar="INDEX COUNT", help="Only solve this part, counted from 0."
)
@output_options()
@config_options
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
    backend: str,
    device: int | None,
    threads: int | None,
) -> None:
    """Noise against resolution at a disc, for each method.

    Finished points are kept in the folder OUTPUT.points, so running it again resumes. In a job array, give
    each task a --shard, then run it once without.
    """
    from cbct_mbir.io.atomic import beside, check_output
    from cbct_mbir.io.memory import check_memory
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.io.sweep import Sweep, write_tradeoff
    from cbct_mbir.metrics.tradeoff import (
        Setting,
        Study,
        gains,
        held_in_memory,
        matched_points,
        reaching_further,
        sweep_settings,
    )
    from cbct_mbir.plots.quality import plot_tradeoff
    from cbct_mbir.prepare import prepare_scan
    from cbct_mbir.projector.backends import select_backend
    from cbct_mbir.runtime.threads import set_threads
    from cbct_mbir.scan import Scan

    if shard and not 0 <= shard[0] < shard[1]:
        raise InputError(
            f"--shard {shard[0]} {shard[1]}: the index counts from 0, and must be below the count."
        )
    picture = beside(output, ".png")
    set_threads(threads)
    scans: list[Scan] = []
    for path in filter(None, (scan_path, clean_path)):
        with open_scan(path, config_files, overrides) as source:
            for written in (output, picture):
                check_output(written, force=force or bool(shard), inputs=source.files)
            check_memory(source.raw, source.config)
            # The noise-free scan has no noise to estimate its gain from.
            scan = prepare_scan(source.raw, source.config, needs_gain=not scans)
            scans.append(held_in_memory(scan))
    study = Study(
        noisy=scans[0], clean=scans[1] if clean_path else None, center_mm=center_mm, radius_mm=radius_mm
    )
    sweep = Sweep(output.with_name(output.name + ".points"), study, select_backend(backend, device))
    settings = sweep_settings(scans[0], methods, betas, widths)
    if shard:
        sweep.measure(settings[shard[0] :: shard[1]])
        print_summary({"solved": sweep.solved}, as_json)
        return

    scores = [measurement.score for measurement in sweep.measure(settings)]
    variance = variance or next(score.variance for score in scores if score.method == "fdk")
    for remaining in reversed(range(MOST_EXTENSIONS + 1)):
        first, second = ([score for score in scores if score.method == name] for name in (*methods, None)[:2])
        if remaining and not (betas or widths):
            scores += [point.score for point in sweep.measure(reaching_further(first, second, variance))]
    matched = matched_points(first, second, variance)
    if second and len(matched) < 3:
        log.warning(
            "The curves do not reach every matched point. Add --resolution-mm points, or set --variance."
        )
    solved = {}
    if solve_matched:
        chosen = [Setting(score.method, float(f"{score.beta:.4g}")) for score in matched.values()]
        solved = dict(zip(matched, sweep.measure(chosen, with_images=True), strict=True))
    summary = {
        **gains(matched),
        "matched": {name: asdict(score) for name, score in matched.items()},
        "points": [asdict(score) for score in scores],
        "solved": sweep.solved,
    }
    write_tradeoff(output, scores, solved, summary, study.noisy.config)
    plot_tradeoff(picture, scores, matched, solved, scan_path.name)
    print_summary(summary, as_json)
