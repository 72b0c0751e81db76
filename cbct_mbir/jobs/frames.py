"""The stream of frames that `deblur` and `simulate` produce."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cbct_mbir.geometry import Grid
from cbct_mbir.io.scans.writing import write_scan
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.settings import Config


@dataclass(frozen=True, kw_only=True)
class FrameStream:
    """Frames that are worked out a few views at a time, so that they can be written as they come."""

    shape: tuple[int, int, int]
    chunks: Iterator[Floats]
    angles_deg: Sequence[float] | None
    config: Config  # describes these frames
    summary: dict[str, Any]
    truth: Callable[[], tuple[Floats, Grid] | None] = lambda: None
    applied: Config | None = None  # the settings that were applied to the input

    def write(self, path: Path) -> None:
        """Write the frames as a scan that `reconstruct` takes with no other settings."""
        write_scan(path, self.shape, self.chunks, self.angles_deg, self.config, self.truth(), self.applied)
