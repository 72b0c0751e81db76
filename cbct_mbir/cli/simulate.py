"""cbct-mbir simulate"""

import time
from pathlib import Path

import click

from cbct_mbir.cli.options import config_options, output_options, print_summary


@click.command()
@output_options()
@config_options
def command(
    output: Path, force: bool, as_json: bool, config_files: tuple[Path, ...], overrides: tuple[str, ...]
) -> None:
    """Simulate a scan of a phantom, or calibration frames.

    The output holds its settings and the true volume, for `reconstruct` and `evaluate compare`.
    """
    from cbct_mbir.config.validation import validate
    from cbct_mbir.io.atomic import check_output
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.jobs.simulate import simulate

    started, layers = time.monotonic(), user_layers(config_files, overrides)
    check_output(output, force=force, inputs=[path for layer in layers for path in layer.files])
    frames = simulate(validate(layers))
    frames.write(output)
    print_summary({**frames.summary, "seconds": time.monotonic() - started, "output": str(output)}, as_json)
