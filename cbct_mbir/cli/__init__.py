"""The command line. Commands import their work when they run, so that --help is instant."""

from importlib import import_module

import click

from cbct_mbir.cli.group import CommandGroup

COMMANDS = ("reconstruct", "deblur", "characterize", "evaluate", "convert", "simulate", "inspect", "doctor")


@click.group(cls=CommandGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="cbct-mbir")
def main() -> None:
    """Cone-beam CT reconstruction that models focal-spot blur, detector blur and correlated noise."""


for _name in COMMANDS:
    main.add_command(import_module(f"cbct_mbir.cli.{_name}").command, _name)
