"""A scan before and after correction. Frames are read on demand, so it need not fit in memory."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cbct_mbir.arrays import Array, Doubles, Floats
from cbct_mbir.geometry import Scanner
from cbct_mbir.settings import Config, SystemSettings


@dataclass(frozen=True, kw_only=True)
class RawScan:
    """Frames as the scanner stored them."""

    name: str  # for messages
    shape: tuple[int, int, int]  # views, rows, columns
    read: Callable[[slice], Array]  # some views, as [view, row, column] in their stored type
    angles_deg: Doubles | None = None
    flat: Floats | None = None  # averaged, [row, column]
    dark: Floats | None = None


@dataclass(frozen=True, kw_only=True)
class Scan:
    """Corrected frames on an untilted detector, with everything that was estimated filled in."""

    scanner: Scanner  # of the frames as `transmission` returns them
    system: SystemSettings  # likewise, so adjusted for binning
    air_photons: float  # a pixel's unattenuated signal
    transmission: Callable[[slice], Floats]  # some views, as a fresh finite array that is 1 in air
    deblurred: bool = False
    config: Config = field(default_factory=Config)  # resolved: repeats this run on the same input
    report: Mapping[str, Any] = field(default_factory=dict)  # estimates and repairs, for the summary
