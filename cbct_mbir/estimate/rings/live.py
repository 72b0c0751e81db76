"""Ring gains for the preview, which follow its alignment as a run with the same settings would."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cbct_mbir.calibration import Calibration
from cbct_mbir.correct.pipeline import without_rings
from cbct_mbir.estimate.rings.gains import ring_gains_of, rows_in_use
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.geometry import Scanner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import Scan


class LiveRings:
    """Takes rings out of a loaded scan, or puts them back.

    Gain errors are told from the object by its symmetry about the axis, so those found with a wrong axis
    draw false rings. They are found again for each alignment, from a mean frame that is taken once.
    """

    def __init__(self, loaded: Scan, calibration: Calibration) -> None:
        self.loaded, self.calibration = loaded, calibration
        self._last: tuple[object, Floats | None] = (None, None)

    def _with_gains(self, scan: Scan, gains: Floats | None) -> Scan:
        """The scan with these gains corrected, in place of those that were loaded."""
        if gains is (applied := self.calibration.ring_gains):
            return scan
        return without_rings(
            scan, np.divide(1 if gains is None else gains, 1 if applied is None else applied)
        )

    @cached_property
    def mean_frame(self) -> MeanFrame:
        """The mean of all the views, with its rings."""
        return MeanFrame.of(self._with_gains(self.loaded, None))

    def _found(self, scan: Scan) -> Floats | None:
        scanner, rows = scan.scanner, rows_in_use(scan)
        if scanner.poses and not self.loaded.scanner.poses:
            scanner = _upright_near(scanner, scan.config.volume.center_mm or (0, 0, 0))
        if self._last[0] != (scanner, rows):
            ringed, mean = self._with_gains(replace(scan, scanner=scanner), None), self.mean_frame
            gains = ring_gains_of(
                ringed, rows, lambda: mean.mapped(lambda frame: frame[rows]), is_binned=False
            )
            self._last = ((scanner, rows), gains)
        return self._last[1]

    def as_asked(self, scan: Scan) -> tuple[Scan, bool]:
        """A variation of the loaded scan with rings as its config asks, and whether any are corrected."""
        calibration, gains = self.calibration, None
        if scan.config.scan.suppress_rings:
            is_stored = calibration.findings["suppress_rings"].source == "calibration"
            are_known = calibration.gain_error is not None and (
                is_stored or scan.scanner == self.loaded.scanner
            )
            gains = calibration.ring_gains if are_known else self._found(scan)
        return self._with_gains(scan, gains), gains is not None


def _upright_near(scanner: Scanner, centre_mm: tuple[float, float, float]) -> Scanner:
    """The upright detector that a rolled one is like, in the rows that see this height."""
    on_axis = scanner.vectors.landings(np.array([[0, 0, centre_mm[0]]]), scanner.shape)
    return replace(scanner.steady(), axis_column=float(np.median(on_axis[:, 0, 1])))
