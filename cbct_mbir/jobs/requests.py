"""Builds the estimators' request from an open scan and a job's options."""

import os
from dataclasses import replace
from pathlib import Path

from cbct_mbir.estimate import Request
from cbct_mbir.estimate.reuse import request_with_calibration
from cbct_mbir.io.calibration import read_calibration
from cbct_mbir.io.scans.opening import ScanInput


def with_calibration(source: ScanInput, path: str | os.PathLike[str] | None) -> ScanInput:
    """The scan together with the calibration in a file, if one is named. That file counts as an input."""
    if path is None:
        return source
    file = Path(path)
    return replace(source, calibration=(read_calibration(file), str(file)), files=(*source.files, file))


def request_for(source: ScanInput, **options: bool) -> Request:
    """Build the request for a scan, using its stored calibration if any. `options` go to `Request.of`."""
    if source.calibration:
        stored, name = source.calibration
        return request_with_calibration(source.raw, source.config, source.given, stored, name, **options)
    return Request.of(source.raw, source.config, source.given, **options)
