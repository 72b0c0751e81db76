"""What the commands that make a report share."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cbct_mbir.cli.options import print_summary

if TYPE_CHECKING:
    from cbct_mbir.io.scans import ScanInput
    from cbct_mbir.jobs.report import Report


@contextmanager
def opened_for(
    output: Path,
    companions: Sequence[str],
    force: bool,
    paths: Sequence[Path],
    config_files: Sequence[Path],
    overrides: Sequence[str],
) -> Iterator[list["ScanInput"]]:
    """The scans at `paths`, once it is sure that the output and the files beside it can be written."""
    from cbct_mbir.io.atomic import check_outputs
    from cbct_mbir.io.config_files import user_layers
    from cbct_mbir.io.scans import open_scan

    layers = user_layers(config_files, overrides)
    with ExitStack() as resources:
        sources = [resources.enter_context(open_scan(path, layers)) for path in paths]
        check_outputs(
            output, companions, force=force, inputs=[path for source in sources for path in source.files]
        )
        yield sources


def finish(report: "Report", output: Path | None, force: bool, as_json: bool) -> None:
    """Write the report, if there is an output, and print its summary."""
    if output:
        report.write(output, force=force)
    print_summary(report.summary, as_json)
