"""Which rays an orbit measures: its arc, and how far the detector reaches on each side of the axis."""

from collections.abc import Sequence

import numpy as np

from cbct_mbir.errors import InputError

# A detector counts as offset if the axis is off its middle by more than this share of its width. Ordinary
# misalignment is smaller.
OFFSET_FRACTION = 0.025


class Coverage:
    """The arc and the width that a scan covers. Get it from `Scanner.coverage`.

    A short scan, or a helix, runs for `arc` degrees from `start`. `radians` is each view's share of the arc.
    The detector reaches `short_mm` to one side of the axis and `long_mm` to the other, and `long_side` is +1
    if the longer reach is to the right.
    """

    def __init__(
        self,
        angles_deg: Sequence[float],
        columns: int,
        axis_column: float,
        pitch_mm: float,
        *,
        is_helical: bool = False,
    ) -> None:
        if not -0.5 < axis_column < columns - 0.5:
            raise InputError(
                f"geometry.axis_column ({axis_column:g}) is off the detector, whose columns are "
                f"0 to {columns - 1}. The middle of the object would never be seen."
            )
        self.angles = np.asarray(angles_deg, float) if is_helical else np.mod(angles_deg, 360.0)
        # Repeated angles, such as 0 and 360 degrees, share one angle's weight.
        rounded = np.round(self.angles, 4)
        distinct, which, repeats = np.unique(
            rounded if is_helical else rounded % 360, return_inverse=True, return_counts=True
        )
        if len(distinct) < 2:
            raise InputError("All views are at one angle. Check geometry.angles_deg.")
        gaps = np.diff(distinct, append=np.inf if is_helical else distinct[0] + 360)
        widest, second = np.sort(gaps)[::-1][:2]
        has_ends = bool(widest > 10 and (widest > 2.5 * second or (widest > 100 and len(gaps) > 8)))
        self.start, self.arc = 0.0, 360.0
        if has_ends:
            last, span = int(gaps.argmax()), float(np.ptp(distinct)) if is_helical else 360 - widest
            gaps[last] = span / (len(gaps) - 1)
            self.start = distinct[(last + 1) % len(gaps)] - gaps[last] / 2
            self.arc = span + gaps[last]
        self.is_short = has_ends and self.arc < 360 - 1e-3
        self.radians = np.radians((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]

        left, right = axis_column + 0.5, columns - 0.5 - axis_column
        self.is_offset = abs(right - left) / 2 > OFFSET_FRACTION * columns
        self.long_side = 1 if right > left else -1
        self.short_mm, self.long_mm = (side * pitch_mm for side in sorted((left, right)))
