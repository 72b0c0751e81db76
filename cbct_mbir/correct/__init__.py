"""Applies a `Calibration` to a scan's stored frames. Nothing here estimates or chooses a setting."""

from cbct_mbir.correct.pipeline import corrected

__all__ = ["corrected"]
