"""cbct-mbir inspect"""

from pathlib import Path

import click

from cbct_mbir.cli.options import PATH, config_options, output_options, print_summary


@click.command()
@click.argument("path", metavar="FILE", type=PATH)
@output_options(required=False)
@config_options
def command(
    path: Path,
    output: Path | None,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
) -> None:
    """Say what a file or folder holds, which settings are missing, and the memory needed.

    With -o FILE.yaml, write a commented config to start from.
    """
    from cbct_mbir.errors import InputError
    from cbct_mbir.io.atomic import atomic_path, check_output
    from cbct_mbir.io.describe import describe_other, describe_scan, starting_config
    from cbct_mbir.io.scans import open_scan

    if summary := describe_other(path):
        if output:
            raise InputError(f"{path} holds no scan, so there is no config to write for it.")
    else:
        with open_scan(path, config_files, overrides) as source:
            summary = describe_scan(source)
        if output:
            check_output(output, force=force, inputs=source.files)
            with atomic_path(output) as temporary:
                temporary.write_text(
                    starting_config(source.config, has_angles=source.raw.angles_deg is not None), "utf-8"
                )
    print_summary(summary, as_json)
