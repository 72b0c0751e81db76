"""A volume's provenance: its input and that input's checksum, the command, the date and the version."""

import logging
import zlib
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cbct_mbir.calibration import Calibration
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.selection import Selection
from cbct_mbir.version import product_version

log = logging.getLogger(__name__)


def run_record(path: Path | None, command: str) -> dict[str, Any]:
    """The input, the command, the date and the version of this run. An input in memory has no path."""
    return {
        "input": path and str(path.absolute()),
        "command": command,
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "version": product_version(),
    }


def _checksum_of_used_frames(calibration: Calibration, used: Selection) -> int:
    """A checksum that leaves out the rows and views which only the estimates read, as a repeat does."""
    assert calibration.frames and calibration.scan
    read = calibration.frames.selection
    views = [index for index, view in enumerate(read.views) if used.views.start <= view < used.views.stop]
    rows = slice(used.rows.start - read.rows.start, used.rows.stop - read.rows.start)
    checksums = calibration.frames.row_checksums[views, rows]
    return zlib.crc32(checksums.astype("<u2", order="C").data, calibration.scan.flats_checksum)


def provenance(source: ScanInput, calibration: Calibration, checksum: int, command: str) -> dict[str, Any]:
    """The provenance of a reconstruction. `checksum` covers all that the job read.

    The checksums are those that the job takes as it reads, since a hash of the files would cost another pass.
    """
    used = Selection.of(source.raw.shape, calibration.config.scan)
    if calibration.frames:
        checksum = _checksum_of_used_frames(calibration, used)
    return {
        **run_record(source.path, command),
        "checksum": f"crc32:{checksum:08x}",
        "checksum_covers": {
            "views": [used.views.start, used.views.stop, used.views.step],
            "rows": [used.rows.start, used.rows.stop],
            "columns": [used.columns.start, used.columns.stop],
        },
        "calibration": source.calibration and str(Path(source.calibration[1]).absolute()),
    }


def compare_with_earlier(source: ScanInput, now: Mapping[str, Any]) -> None:
    """Say how this run differs from each that it repeats with `-c VOLUME`, and warn if the data do."""
    for name, then in source.repeated:
        if then.get("checksum_covers") != now["checksum_covers"]:
            log.info("Cannot tell whether these are the data of %s: it has no checksum of this part.", name)
        elif then["checksum"] == now["checksum"]:
            log.info("These are the data that made %s.", name)
        else:
            warn(
                "These are not the data that made %s, which came from %s. Its settings include what was "
                "estimated from that scan, such as the air's level. For a new scan, use --calibration.",
                *(name, then["input"] or "an array"),
            )
        if then.get("version") not in (None, now["version"]):
            log.info("%s was made by version %s, and this is %s.", name, then["version"], now["version"])
        for conversion in then.get("conversions", ()):
            log.info(
                "%s was cropped or binned after its run, and this is not. That took: %s",
                name,
                conversion["command"],
            )
        if then.get("calibration") and not now["calibration"]:
            log.info(
                "%s was made with --calibration %s. Give that again for the same ring gains and bad pixels.",
                *(name, then["calibration"]),
            )
