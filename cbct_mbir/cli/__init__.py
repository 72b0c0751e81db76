"""The command line. Commands import their work when they run, so that --help is instant."""

from importlib import import_module

import click

from cbct_mbir.cli.group import CommandGroup

COMMANDS = (
    "reconstruct",
    "preview",
    "batch",
    "deblur",
    "characterize",
    "evaluate",
    "convert",
    "simulate",
    "inspect",
    "doctor",
)


def _print_version(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        from cbct_mbir.version import product_version

        click.echo(f"{context.info_name}, version {product_version()}")
        context.exit()


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
def main() -> None:
    """Cone-beam CT reconstruction that models focal-spot blur, detector blur and correlated noise."""


for _name in COMMANDS:
    main.add_command(import_module(f"cbct_mbir.cli.{_name}").command, _name)
