"""Estimates the settings that a job leaves open, as a `Calibration`. `order` lists the steps."""

from cbct_mbir.estimate.order import calibrate
from cbct_mbir.estimate.request import Request

__all__ = ["Request", "calibrate"]
