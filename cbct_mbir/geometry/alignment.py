"""Where the data put the rotation axis."""

from dataclasses import dataclass

from cbct_mbir.runtime.arrays import Doubles


@dataclass(frozen=True, kw_only=True)
class Alignment:
    """The axis, tilt and direction that fit a scan, with the evidence. Columns are those of the frames in
    use.
    """

    axis_column: float
    tilt_deg: float
    direction: int  # 1: the angles fit as they are; -1: negated; 0: the data cannot tell
    beats_given_axis: bool
    columns: Doubles  # tried for the axis, with
    mismatch: Doubles  # [as given, negated] at each
