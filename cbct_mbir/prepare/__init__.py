"""From frames as stored to a corrected scan, with whatever was left to the data estimated."""

from cbct_mbir.prepare.pipeline import calibrate_scan, prepare_scan

__all__ = ["calibrate_scan", "prepare_scan"]
