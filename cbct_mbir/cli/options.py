"""Options and the summary that commands share."""

import functools
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

import click

from cbct_mbir.errors import InputError

F = TypeVar("F", bound=Callable[..., Any])

EXIT_NEEDS_CHECKING, EXIT_SOME_FAILED = 3, 4
FOLDER_FORMATS = ("tiff-slices", "dicom")
PATH = click.Path(path_type=Path)
POSITIVE = click.FloatRange(min=0, min_open=True)

json_option = click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")


format_option = click.option(
    "--format",
    "folder_format",
    type=click.Choice(FOLDER_FORMATS),
    help="Write a folder: TIFF slices, or a DICOM CT series.",
)


def _stacked(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


config_options = _stacked(
    click.option(
        "-c",
        "--config",
        "config_files",
        type=PATH,
        multiple=True,
        help="A YAML config, or a volume for the settings that made it; later ones win.",
    ),
    click.option(
        "--set", "overrides", metavar="SECTION.KEY=VALUE", multiple=True, help="One setting; wins over -c."
    ),
)

disc_options = _stacked(
    click.option(
        "--center-mm", type=float, nargs=3, metavar="Z Y X", required=True, help="The disc's centre."
    ),
    click.option("--radius-mm", type=POSITIVE, required=True, help="The disc's radius."),
)

backend_options = _stacked(
    click.option("--backend", type=click.Choice(["auto", "cpu", "cuda"]), default="auto", show_default=True),
    click.option("--device", type=click.IntRange(min=0), help="Which visible GPU to use."),
    click.option("--threads", type=click.IntRange(min=1), help="CPU threads.  [default: all cores]"),
)

auto_option = click.option(
    "--auto",
    is_flag=True,
    help="Find alignment, drift, blurs, hardening, scatter and rings, unless given.",
)

checkpoint_option = click.option(
    "--checkpoint-every",
    metavar="SECONDS",
    type=click.FloatRange(min=0),
    default=600,
    show_default=True,
    help="How often a solve saves itself to OUTPUT.checkpoint; 0 is every iteration.",
)

calibration_option = click.option(
    "--calibration",
    "calibration_path",
    metavar="FILE",
    type=PATH,
    help="What `characterize scan` stored. Nothing that it holds for this scan is estimated again.",
)

memory_option = click.option(
    "--memory",
    metavar="GIB",
    type=POSITIVE,
    help="A cap for each process. A job that needs more is done in slabs.  [default: what is available]",
)


def shard_option(description: str) -> Callable[[F], F]:
    """The option --shard INDEX COUNT, by which the tasks of a job array share a command's work."""

    def checked(
        _: click.Context, __: click.Parameter, shard: tuple[int, int] | None
    ) -> tuple[int, int] | None:
        if shard and not 0 <= shard[0] < shard[1]:
            raise InputError(
                f"--shard {shard[0]} {shard[1]}: the index counts from 0, and must be below the count."
            )
        return shard

    return click.option(
        "--shard", type=int, nargs=2, metavar="INDEX COUNT", callback=checked, help=description
    )


def _claiming_output(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def claiming(**options: Any) -> None:
        from cbct_mbir.io.claim import claimed

        output = options["output"]
        with claimed(output, force=options["force"]) if output else nullcontext():
            command(**options)

    return claiming


def output_options(*, required: bool = True, claims: bool = True) -> Callable[[F], F]:
    """The options -o, --force and --json. With `claims`, the command runs under a claim on its output."""
    return _stacked(
        click.option("-o", "--output", type=PATH, required=required, help="The file to write."),
        click.option("--force", is_flag=True, help="Replace an existing output."),
        json_option,
        *[_claiming_output] * claims,
    )


def print_summary(summary: Mapping[str, Any], as_json: bool) -> None:
    """Print to stdout, as one JSON object or as indented lines."""
    if as_json:
        click.echo(json.dumps(summary, default=str, allow_nan=False))
        return
    print_lines(_lines(summary))


def print_lines(lines: Iterable[str]) -> None:
    """Print to stdout."""
    # A file's name need not be valid text, nor in the terminal's alphabet.
    encoding = sys.stdout.encoding or "utf-8"
    click.echo("\n".join(lines).encode(encoding, "backslashreplace").decode(encoding))


def _lines(summary: Mapping[str, Any]) -> Iterator[str]:
    for key, value in summary.items():
        is_table = isinstance(value, list) and value and isinstance(value[0], Mapping)
        if key == "findings":
            yield from ("findings:", *(f"  {name}: {_finding(**each)}" for name, each in value.items()))
        elif is_table or (isinstance(value, Mapping) and value):
            yield f"{key}:"
            yield from (f"  {line}" for line in (map(_readable, value) if is_table else _lines(value)))
        else:
            yield f"{key}: {_readable(value)}"


def _finding(value: Any, uncertainty: float | None, source: str, doubt: str | None, **_: Any) -> str:
    error = f" +- {uncertainty:.2g}" if uncertainty else ""
    return f"{_readable(value)}{error} ({source}{f', since {doubt}' if doubt else ''})"


def _readable(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_readable(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_readable, value)) + "]"
    return str(value)
