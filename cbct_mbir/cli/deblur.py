"""cbct-mbir deblur"""

import time
from pathlib import Path

import click

from cbct_mbir.cli.options import PATH, config_options, output_options, print_summary


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@output_options()
@config_options
def command(
    scan_path: Path,
    output: Path,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Correct and deblur a scan, and write its line integrals.

    The output is a scan that `reconstruct` takes as it is, with the same result as going direct.
    """
    from cbct_mbir.io.atomic import check_output
    from cbct_mbir.io.readers.exchange import write_scan
    from cbct_mbir.io.scans import open_scan
    from cbct_mbir.prepare import prepare_scan
    from cbct_mbir.recon.export import deblurred_chunks, deblurred_config

    started = time.monotonic()
    with open_scan(scan_path, config_files, overrides) as source:
        check_output(output, force=force, inputs=source.files)
        config = source.config
        scan = prepare_scan(source.raw, config)
        shape, angles = scan.scanner.frames_shape, scan.scanner.angles_deg
        write_scan(output, shape, deblurred_chunks(scan), angles, deblurred_config(scan), applied=config)
    summary = {"shape": list(shape), "threshold": config.deblur.threshold, **scan.report}
    print_summary({**summary, "seconds": time.monotonic() - started, "output": str(output)}, as_json)
