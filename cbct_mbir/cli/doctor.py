"""cbct-mbir doctor"""

import click

from cbct_mbir.cli.options import json_option, print_summary


@click.command()
@click.option("--benchmark", is_flag=True, help="Also measure how fast each back end is on this machine.")
@json_option
def command(benchmark: bool, as_json: bool) -> None:
    """Report versions and devices, and check each back end against exact projections.

    Exits with 1 if a back end that is available gives wrong results.
    """
    from cbct_mbir.jobs.doctor import examine

    summary = examine(benchmark=benchmark)
    print_summary(summary, as_json)
    if not all(found.get("passed", True) for found in summary["backends"].values()):
        raise SystemExit(1)
