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
    from cbct_mbir.config import load_config
    from cbct_mbir.io.atomic import check_output
    from cbct_mbir.io.phantoms import phantom_shapes
    from cbct_mbir.io.readers.exchange import write_scan
    from cbct_mbir.projector.cpu import CpuBackend
    from cbct_mbir.settings import SimulationSettings
    from cbct_mbir.simulate.acquisition import Acquisition

    started = time.monotonic()
    check_output(output, force=force, inputs=list(config_files))
    config = load_config(config_files, overrides)
    settings = config.simulation or SimulationSettings()
    acquisition = Acquisition(config, phantom_shapes(settings), CpuBackend())
    scanner = acquisition.scanner
    angles = scanner.angles_deg if acquisition.phantom else None
    write_scan(
        output, scanner.frames_shape, acquisition.chunks(), angles, acquisition.config, acquisition.truth()
    )
    summary = {
        "acquisition": settings.acquisition,
        "shape": list(scanner.frames_shape),
        "seed": settings.seed,
    }
    print_summary({**summary, "seconds": time.monotonic() - started, "output": str(output)}, as_json)
