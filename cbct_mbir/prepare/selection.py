"""The geometry of the stored frames, and of the part that is kept: cropped, binned and thinned."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import GeometrySettings, ScanSettings
from cbct_mbir.settings.base import pair
from cbct_mbir.settings.geometry import PER_VIEW_KEYS, AngleSteps

RADIANS_SPAN = 7  # a little over 2 pi; no scan covers so few degrees


def stored_angles(raw: RawScan, geometry: GeometrySettings) -> tuple[float, ...] | None:
    """The angle of each stored frame, before `direction` applies. None if neither file nor config has any."""
    given = geometry.angles_deg
    if given is None and raw.angles_deg is None:
        return None
    if raw.places is not None and (isinstance(given, AngleSteps) or len(given or ()) == raw.places[-1] + 1):
        # A missing frame takes its angle with it.
        return tuple(geometry.angles(int(raw.places[-1]) + 1, None)[raw.places].tolist())
    return tuple(geometry.angles(raw.shape[0], raw.angles_deg).tolist())


def _for_stored_views(raw: RawScan, geometry: GeometrySettings) -> GeometrySettings:
    """With one angle, or one line of each table, for each frame that is there."""
    values: dict[str, Any] = {} if geometry.orbit_key else {"angles_deg": stored_angles(raw, geometry)}
    for key in PER_VIEW_KEYS:
        table = getattr(geometry, key)
        if raw.places is not None and isinstance(table, tuple) and len(table) == raw.places[-1] + 1:
            values[key] = tuple(table[place] for place in raw.places)
    return geometry.model_copy(update=values)


def stored_scanner(raw: RawScan, geometry: GeometrySettings) -> Scanner:
    """The geometry of the frames as they are stored, before cropping and binning."""
    scanner = _for_stored_views(raw, geometry).scanner(raw.shape)
    span = float(np.ptp(scanner.angles_deg))
    if not geometry.orbit_key and scanner.views > 1 and 0 < span < RADIANS_SPAN:
        raise InputError(
            f"{raw.name}: the angles span only {span:.3g} degrees. Are they radians? Give "
            "geometry.angles_deg in degrees, or mark the file's angles with a `units` attribute."
        )
    return scanner


@dataclass(frozen=True)
class Selection:
    """The rows, columns and views that are kept, and how they are binned."""

    rows: slice
    columns: slice
    binning: tuple[int, int]
    view_step: int

    @classmethod
    def of(cls, shape: tuple[int, int, int], settings: ScanSettings) -> "Selection":
        """For stored frames of shape (views, rows, columns). A remainder that fills no bin is dropped."""
        spans, factors = [], []
        for name, length, factor in zip(("rows", "columns"), shape[1:], pair(settings.binning), strict=True):
            first, stop = getattr(settings, name) or (0, length)
            if not first < stop <= length:
                raise InputError(
                    f"scan.{name} is [{first}, {stop}], but the frames have {name} 0 up to {length}."
                )
            factors.append(min(factor, stop - first))
            spans.append(slice(first, stop - (stop - first) % factors[-1]))
        return cls(spans[0], spans[1], (factors[0], factors[1]), settings.view_step)

    @property
    def pixels_binned(self) -> int:
        """How many stored pixels make one."""
        return self.binning[0] * self.binning[1]

    @property
    def pixels_read(self) -> int:
        """How many stored pixels of a frame are kept."""
        return int((self.rows.stop - self.rows.start) * (self.columns.stop - self.columns.start))

    def scanner(self, stored: Scanner) -> Scanner:
        """The geometry of what is kept."""
        kept = stored.select_views(slice(None, None, self.view_step)).select_rows(self.rows)
        shape = (kept.shape[0], self.columns.stop - self.columns.start)
        return replace(kept, shape=shape, axis_column=kept.axis_column - self.columns.start).binned(
            *self.binning
        )

    def stored_column(self, column: float) -> float:
        """A column of the kept frames, as a column of the stored ones."""
        return (column + 0.5) * self.binning[1] - 0.5 + int(self.columns.start)

    def bin(self, frame: Floats) -> Floats:
        """The mean of each group of pixels of a cropped frame."""
        if self.pixels_binned == 1:
            return frame
        down, across = self.binning
        rows = frame.reshape(-1, down, frame.shape[1]).sum(axis=1)
        return np.asarray(
            sum(rows[:, offset::across] for offset in range(across)) / np.float32(down * across)
        )
