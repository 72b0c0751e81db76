"""cbct-mbir evaluate design"""

from pathlib import Path

import click

from cbct_mbir.choices import DETECTION_TASKS, TASK_CONTRAST
from cbct_mbir.cli.options import POSITIVE, config_options, output_options
from cbct_mbir.cli.reports import finish


@click.command()
@click.option(
    "--center-mm", type=float, nargs=3, metavar="Z Y X", required=True, help="The place in the phantom."
)
@click.option(
    "--vary",
    "varied",
    metavar="SECTION.KEY=A,B,C",
    multiple=True,
    help="Values to compare. More --vary give every combination; KEY,KEY=[A,X],[B,Y] varies keys together.",
)
@click.option("--task", type=click.Choice(DETECTION_TASKS), default="sphere", show_default=True)
@click.option(
    "--size-mm", type=POSITIVE, help="The sphere's diameter, or a bar's width.  [default: three voxels]"
)
@click.option(
    "--contrast-per-mm", type=float, default=TASK_CONTRAST, show_default=True, help="The task's contrast."
)
@click.option(
    "--variance", type=POSITIVE, help="Set each strength by this noise, in 1/mm^2.  [default: by the task]"
)
@output_options(required=False)
@config_options
def command(
    center_mm: tuple[float, float, float],
    varied: tuple[str, ...],
    task: str,
    size_mm: float | None,
    contrast_per_mm: float,
    variance: float | None,
    output: Path | None,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Predict a scanner's resolution, noise and detectability, with no scan.

    The config is that of `simulate`, with a method of fdk, wiener-fdk, correlated or uncorrelated. Each
    design gets the strength that is best for the task, unless one is given. With -o, the MTFs and the noise
    power spectra are stored and drawn.
    """
    from cbct_mbir.config.variations import variations
    from cbct_mbir.io.atomic import check_outputs
    from cbct_mbir.io.configs.layers import user_layers, variation_layers
    from cbct_mbir.jobs.design import evaluate_designs
    from cbct_mbir.jobs.report import PICTURE

    layers = user_layers(config_files, overrides)
    if output:
        check_outputs(output, PICTURE, force=force, inputs=[path for layer in layers for path in layer.files])
    report = evaluate_designs(
        layers,
        list(map(variation_layers, variations(varied))),
        center_mm,
        task=task,
        size_mm=size_mm,
        contrast_per_mm=contrast_per_mm,
        variance=variance,
    )
    finish(report, output, force, as_json)
