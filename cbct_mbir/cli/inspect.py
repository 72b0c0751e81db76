"""cbct-mbir inspect"""

from pathlib import Path

import click

from cbct_mbir.cli.options import (
    PATH,
    backend_options,
    config_options,
    memory_option,
    output_options,
    print_summary,
)


@click.command()
@click.argument("path", metavar="FILE", type=PATH)
@output_options(required=False)
@config_options
@backend_options
@memory_option
def command(
    path: Path,
    output: Path | None,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    backend: str,
    device: int | None,
    threads: int | None,
    memory: float | None,
) -> None:
    """Say what a file or folder holds, which settings are missing, and the memory and time needed.

    With -o FILE.yaml, write a commented config to start from. Of a volume, it shows how that was made.
    """
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.jobs.inspect import inspect
    from cbct_mbir.runtime.memory import capped
    from cbct_mbir.runtime.threads import set_threads

    set_threads(threads)
    layers = user_layers(config_files, overrides)
    with capped(memory):
        print_summary(inspect(path, layers, output, force=force, backend=backend, device=device), as_json)
