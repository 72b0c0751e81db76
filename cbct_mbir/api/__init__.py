"""The jobs of the command line, for Python. `cbct_mbir` exports these names."""

from cbct_mbir.api.files import read_config, read_scan, read_volume, write_scan, write_volume
from cbct_mbir.api.imaging import deblur, reconstruct, simulate_scan
from cbct_mbir.api.values import Projections, Volume
from cbct_mbir.jobs.report import Report

__all__ = [
    "Projections",
    "Report",
    "Volume",
    "deblur",
    "read_config",
    "read_scan",
    "read_volume",
    "reconstruct",
    "simulate_scan",
    "write_scan",
    "write_volume",
]
