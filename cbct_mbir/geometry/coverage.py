"""How much each ray counts in FDK, for any set of angles and any place of the axis on the detector."""

import logging

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry.scanner import Scanner
from cbct_mbir.runtime.arrays import Doubles

log = logging.getLogger(__name__)

ARC_TAPER_DEG = 25.0
OFFSET_FRACTION = 0.025  # of the detector's width; a nearer axis counts as centred


def _rise(fraction: Doubles) -> Doubles:
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


class Coverage:
    def __init__(self, scanner: Scanner) -> None:
        self.scanner = scanner
        columns = scanner.shape[1]
        if not -0.5 < scanner.axis_column < columns - 0.5:
            raise InputError(
                f"geometry.axis_column ({scanner.axis_column:g}) is off the detector, whose columns are "
                f"0 to {columns - 1}. The middle of the object would never be seen."
            )
        self.angles = np.mod(scanner.angles_deg, 360.0)
        # Repeated angles, such as a last view on the first, share one angle's weight.
        distinct, which, repeats = np.unique(
            np.round(self.angles, 4) % 360, return_inverse=True, return_counts=True
        )
        if len(distinct) < 2:
            raise InputError("All views are at one angle. Check geometry.angles_deg.")
        gaps = np.diff(distinct, append=distinct[0] + 360)
        widest, second = np.sort(gaps)[::-1][:2]
        self.is_short = bool(widest > 10 and (widest > 2.5 * second or (widest > 100 and len(gaps) > 8)))
        self.start, self.arc = 0.0, 360.0
        if self.is_short:
            last = int(gaps.argmax())
            gaps[last] = (360 - widest) / (len(gaps) - 1)
            self.start = distinct[(last + 1) % len(gaps)] - gaps[last] / 2
            self.arc = 360 - widest + gaps[last]
        self.radians = np.radians((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]

        left, right = scanner.axis_column + 0.5, columns - 0.5 - scanner.axis_column
        self.is_offset = abs(right - left) / 2 > OFFSET_FRACTION * columns
        self.long_side = 1 if right > left else -1
        self.short_mm, self.long_mm = (side * scanner.pixel_mm[1] for side in sorted((left, right)))

    def warn_of_missing_arc(self) -> None:
        if not self.is_short:
            return
        fan = 2 * np.degrees(np.arctan(self.long_mm / self.scanner.source_to_detector_mm))
        if self.arc < 180 + fan - 0.5:
            log.warning(
                "The views cover %.1f degrees, but half a turn plus the fan is %.1f: an arc of %.1f degrees "
                "is missing. Expect streaks and lost edges.",
                *(self.arc, 180 + fan, 180 + fan - self.arc),
            )
        elif self.is_offset:
            log.warning(
                "With an offset detector only a full turn covers the whole field: an arc of %.1f degrees is "
                "missing beyond %.3g mm from the axis.",
                *(360 - self.arc, self.scanner.ray_offset_mm(self.short_mm)),
            )

    def _window(self, angles: Doubles, across_mm: Doubles) -> Doubles:
        """Positive where a ray was measured, and falling smoothly to zero where the data end."""
        window = np.ones(np.broadcast_shapes(angles.shape, across_mm.shape))
        if self.is_short:
            into = np.mod(angles - self.start, 360)
            window *= _rise(np.minimum(into, self.arc - into) / ARC_TAPER_DEG)
        if self.is_offset:
            taper = 2 * min(self.short_mm, self.long_mm - self.short_mm)
            window *= _rise((across_mm * self.long_side + self.short_mm) / taper)
        return window

    def weights(self, views: slice, across_mm: Doubles) -> Doubles:
        """[view, column]: the view's angle in radians, shared out between a ray and its opposite."""
        angles = self.angles[views, None]
        fan = np.degrees(np.arctan(across_mm / self.scanner.source_to_detector_mm))
        own, opposite = self._window(angles, across_mm), self._window(angles + 180 - 2 * fan, -across_mm)
        share = np.divide(own, own + opposite, out=np.zeros_like(own), where=own > 0)
        return np.asarray(self.radians[views, None] * share)
