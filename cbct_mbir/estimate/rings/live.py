"""Ring gains for the preview, which follow its alignment as a run with the same settings would."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbct_mbir.calibration import Calibration
from cbct_mbir.correct.pipeline import without_rings
from cbct_mbir.estimate.rings.gains import ring_gains_of, rows_in_use
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import Scan


class Treated(NamedTuple):
    """A scan whose rings are as they were asked for."""

    scan: Scan
    corrects_rings: bool  # false if none were found, too
    is_draft: bool  # whether its gains are those of another alignment


class LiveRings:
    """Takes rings out of a loaded scan, or puts them back.

    Gain errors are told from the object by its symmetry about the axis, so those found with a wrong axis
    draw false rings. They are found again for each alignment, from a mean frame that is taken once.
    """

    def __init__(self, loaded: Scan, calibration: Calibration) -> None:
        self.loaded, self.calibration = loaded, calibration
        self._last: tuple[object, Floats | None] = (None, None)
        # The gains for the loaded alignment, if they are known.
        self._usual, self._has_usual = calibration.ring_gains, calibration.gain_error is not None

    def _with_gains(self, scan: Scan, gains: Floats | None) -> Scan:
        """The scan with these gains corrected, in place of those that were loaded."""
        if gains is (applied := self.calibration.ring_gains):
            return scan
        return without_rings(
            scan, np.divide(1 if gains is None else gains, 1 if applied is None else applied)
        )

    @cached_property
    def _mean_frame(self) -> MeanFrame:
        return MeanFrame.of(self._with_gains(self.loaded, None))

    def _search(self, scan: Scan, rows: slice) -> Floats | None:
        mean = self._mean_frame.mapped(lambda frame: frame[rows])
        return ring_gains_of(self._with_gains(scan, None), rows, lambda: mean, is_binned=False)

    def prepare(self) -> None:
        """Take the mean frame and search all the rows now, so that no slice has to wait for that."""
        _ = self._mean_frame
        if not self._has_usual:
            self._usual = self._search(self.loaded, slice(0, self.loaded.scanner.shape[0]))
            self._has_usual = True

    def _gains_for(self, scan: Scan, *, is_hurried: bool) -> tuple[Floats | None, bool]:
        """The gains to correct, and whether they only stand in for this alignment's."""
        scanner, rows = scan.scanner, rows_in_use(scan)
        is_stored = self.calibration.findings["suppress_rings"].source == "calibration"
        if self._has_usual and (is_stored or scanner == self.loaded.scanner):
            return self._usual, False
        if scanner.poses and not self.loaded.scanner.poses:
            scanner = _upright_near(scanner, scan.config.volume.center_mm or (0, 0, 0))
        if self._last[0] != (scanner, rows):
            if is_hurried and self._has_usual:
                return self._usual, True
            self._last = ((scanner, rows), self._search(replace(scan, scanner=scanner), rows))
        return self._last[1], False

    def as_asked(self, scan: Scan, *, is_hurried: bool) -> Treated:
        """A variation of the loaded scan, with its rings as its config asks.

        If it `is_hurried`, the loaded alignment's gains stand in for any that would have to be found.
        """
        is_asked = scan.config.scan.suppress_rings
        gains, is_draft = self._gains_for(scan, is_hurried=is_hurried) if is_asked else (None, False)
        return Treated(self._with_gains(scan, gains), gains is not None, is_draft)


def _upright_near(scanner: Scanner, centre_mm: tuple[float, float, float]) -> Scanner:
    """The upright detector that a rolled one is like, in the rows that see this height."""
    on_axis = scanner.vectors.landings(np.array([[0, 0, centre_mm[0]]]), scanner.shape)
    return replace(scanner.steady(), axis_column=float(np.median(on_axis[:, 0, 1])))
