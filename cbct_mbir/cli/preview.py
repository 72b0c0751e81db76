"""The `cbct-mbir preview` command."""

from pathlib import Path

import click

from cbct_mbir.cli.options import (
    PATH,
    auto_option,
    backend_options,
    calibration_option,
    config_options,
    memory_option,
    output_options,
    print_summary,
)
from cbct_mbir.errors import InputError


@click.command()
@click.argument("scan_path", metavar="SCAN", type=PATH)
@click.option(
    "--vary",
    "varied",
    metavar="SECTION.KEY=A,B,C",
    multiple=True,
    help="Values to draw side by side, in the picture that -o names. A second --vary makes a grid.",
)
@auto_option
@calibration_option
@output_options(required=False)
@config_options
@backend_options
@memory_option
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="The page's port.  [default: any]")
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def command(
    scan_path: Path,
    varied: tuple[str, ...],
    auto: bool,
    calibration_path: Path | None,
    output: Path | None,
    force: bool,
    as_json: bool,
    config_files: tuple[Path, ...],
    overrides: tuple[str, ...],
    backend: str,
    device: int | None,
    threads: int | None,
    memory: float | None,
    port: int,
    no_browser: bool,
) -> None:
    """Try settings on a slice, in the browser or as one picture.

    The page shows the frames, the findings and any slice, and follows its controls. With -o FILE.yaml, it can
    save the config there. With -o FILE.png there is no page: the volume's middle slice is drawn for each
    value of --vary.
    """
    from cbct_mbir.io.configs.layers import user_layers
    from cbct_mbir.projector.backends import select_backend
    from cbct_mbir.runtime.memory import capped
    from cbct_mbir.runtime.threads import set_threads

    suffix = output and output.suffix.lower()
    if varied and suffix != ".png":
        raise InputError("--vary draws a picture. Name it with -o, as in -o sheet.png.")
    if suffix not in (None, ".png", ".yaml", ".yml"):
        raise InputError(f"-o {output}: `preview` writes a config as FILE.yaml, or a picture as FILE.png.")
    set_threads(threads)
    layers, chosen = user_layers(config_files, overrides), select_backend(backend, device)
    with capped(memory):
        if output and suffix == ".png":
            from cbct_mbir.jobs.contact_sheet import contact_sheet

            summary = contact_sheet(
                scan_path,
                layers,
                varied,
                output,
                chosen,
                calibration_path=calibration_path,
                auto=auto,
                force=force,
            )
            print_summary(summary, as_json)
            return
        from cbct_mbir.preview.server import has_screen, listening_socket, serve
        from cbct_mbir.preview.session import opened_session

        with (
            listening_socket(port) as listener,
            opened_session(
                scan_path, layers, output, chosen, calibration_path=calibration_path, auto=auto, force=force
            ) as session,
        ):
            serve(
                session,
                listener,
                lambda address: print_summary({"address": address}, as_json),
                opens_browser=has_screen() and not no_browser,
            )
