"""What a reader finds in an input."""

from dataclasses import dataclass, field
from typing import Any

from cbct_mbir.scan import RawScan


@dataclass(frozen=True, kw_only=True)
class ScanContents:
    """A scan's frames, with the `geometry` and `scan` settings that its files state."""

    layout: str
    raw: RawScan
    geometry: dict[str, Any] = field(default_factory=dict)  # settings that the input gives; None is unknown
    scan: dict[str, Any] = field(default_factory=dict)
    array: Any = None  # the whole stack as stored, if it can be sliced along any axis
    is_ordered: bool = False  # whether the reader has followed `scan.axes` itself
