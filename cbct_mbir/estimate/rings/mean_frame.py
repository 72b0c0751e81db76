"""The mean of a scan's line integrals over its views, in which each pixel's gain error stands out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.recon.deblur import faintest_transmission
from cbct_mbir.recon.objective.pwls import line_integrals
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.scan import Scan

FIXED_POINT = 2.0**24  # sums of whole numbers do not depend on how the ranks share the views


def measured_integrals(scan: Scan, transmission: Floats) -> Floats:
    """Convert frames to line integrals in place. Hardening stays in, since gain errors add after it."""
    return line_integrals(transmission, faintest_transmission(scan), Hardening())


@dataclass(frozen=True)
class MeanFrame:
    """The mean line integrals as [row, column], and a frame of noise like theirs."""

    integrals: Floats
    noise: Floats  # half the difference between the means of the even and the odd views
    quarters: Floats  # the mean of each quarter of the views

    @staticmethod
    def of(scan: Scan) -> "MeanFrame":
        """Read every view of a scan, and average them."""
        sums = FrameSums(scan.scanner.views, scan.scanner.shape)
        for views in own_chunks(scan.scanner.frames_shape):
            for view, frame in enumerate(measured_integrals(scan, scan.transmission(views)), views.start):
                sums.add(view, frame)
        return sums.mean(SINGLE_PROCESS)

    def mapped(self, change: Callable[[Floats], Floats]) -> "MeanFrame":
        """The mean of the frames as a linear `change` would leave them, such as a crop or a turn."""
        return MeanFrame(
            change(self.integrals), change(self.noise), np.stack(list(map(change, self.quarters)))
        )


class FrameSums:
    """Sums line integrals over each quarter of the views, and over the even and the odd views."""

    def __init__(self, views: int, shape: tuple[int, int]) -> None:
        self.views, self.parts = views, min(4, views)
        self.sums = np.zeros((self.parts + 2, *shape))
        self.counts, self.offsets = np.zeros((2, self.parts + 2))

    def _groups(self, view: int) -> tuple[int, int]:
        return view * self.parts // self.views, self.parts + view % 2

    def add(self, view: int, integrals: Floats, weight: int = 1) -> None:
        """Add one view. A weight of -1 takes it out again."""
        whole = np.rint(integrals * np.float32(weight * FIXED_POINT))
        for group in self._groups(view):
            self.sums[group] += whole
            self.counts[group] += weight

    def offset(self, view: int, integral: float) -> None:
        """Add a constant to a view that was added before its air level was known."""
        self.offsets[list(self._groups(view))] += round(integral * FIXED_POINT)

    def mean(self, ranks: Communicator) -> MeanFrame:
        """The mean frame of the views that all the ranks have added. It uses up the sums."""
        self.sums += self.offsets[:, None, None]
        ranks.allreduce(self.sums)
        ranks.allreduce(self.counts)
        mean = self.sums[self.parts :].sum(axis=0) / (FIXED_POINT * self.counts[self.parts :].sum())
        self.sums /= FIXED_POINT * self.counts.clip(1)[:, None, None]
        noise = (self.sums[-2] - self.sums[-1]) / 2 * self.counts[-2:].all()
        quarters = self.sums[: self.parts][self.counts[: self.parts] > 0]
        return MeanFrame(as_floats(mean), as_floats(noise), as_floats(quarters))
