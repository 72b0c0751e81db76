"""The geometry of the stored frames, and of the part that is kept: cropped, binned and thinned."""

from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import RawScan
from cbct_mbir.settings import GeometrySettings, ScanSettings
from cbct_mbir.settings.acquisition import AngleSteps
from cbct_mbir.settings.base import pair


def stored_scanner(raw: RawScan, geometry: GeometrySettings) -> Scanner:
    views, rows, columns = raw.shape
    given = geometry.angles_deg
    if raw.places is not None and (isinstance(given, AngleSteps) or len(given or ()) == raw.places[-1] + 1):
        # A missing frame takes its angle with it.
        return geometry.scanner((int(raw.places[-1]) + 1, rows, columns)).select_views(raw.places)
    scanner = geometry.scanner(raw.shape, raw.angles_deg)
    span = float(np.ptp(scanner.angles_deg))
    if views > 1 and 0 < span < 7:
        raise InputError(
            f"{raw.name}: the angles span only {span:.3g} degrees. Are they radians? Give "
            "geometry.angles_deg in degrees, or mark the file's angles with a `units` attribute."
        )
    return scanner


@dataclass(frozen=True)
class Selection:
    rows: slice
    columns: slice
    binning: tuple[int, int]
    view_step: int

    @classmethod
    def of(cls, shape: tuple[int, int, int], settings: ScanSettings) -> "Selection":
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
        return self.binning[0] * self.binning[1]

    def scanner(self, stored: Scanner) -> Scanner:
        down, across = self.binning
        return replace(
            stored.select_views(slice(None, None, self.view_step)),
            shape=(
                (self.rows.stop - self.rows.start) // down,
                (self.columns.stop - self.columns.start) // across,
            ),
            pixel_mm=(stored.pixel_mm[0] * down, stored.pixel_mm[1] * across),
            central_row=(stored.central_row - self.rows.start + 0.5) / down - 0.5,
            axis_column=(stored.axis_column - self.columns.start + 0.5) / across - 0.5,
        )

    def stored_column(self, column: float) -> float:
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
