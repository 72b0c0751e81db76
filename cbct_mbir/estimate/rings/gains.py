"""Finds each pixel's gain over its true one, where the flats have missed it."""

import logging
import math
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration import Calibration, Finding
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.rings.concentric import FAINTEST_ERROR
from cbct_mbir.estimate.rings.gain_errors import FEWEST_COLUMNS, GainErrors
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.estimate.rings.traces import ObjectTraces
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

MARGIN_ROWS = 24  # rows added around those that see the volume, for the solve's margin and for deblurring
TRACES_SHARE = 0.25  # the traces' share of the memory; rows that need more go in groups, with a pass for each
FEWEST_TRACED_ANGLES = 16  # fewer give no slice to speak of


def _rows_in_use(scan: Scan) -> slice:
    scanner = scan.scanner
    rows = rows_seeing(scanner, requested_grid(scanner, scan.config.volume), scanner.field_radius_mm)
    return slice(max(rows.start - MARGIN_ROWS, 0), min(rows.stop + MARGIN_ROWS, scanner.shape[0]))


class RingSearch:
    """Searches a scan for gain errors. If its mean frame shows any, every view is read for `ObjectTraces`.

    A caller that reads the views anyway may hand them to `add`. The ranks share the rows, and not the views,
    so that their number changes nothing.
    """

    def __init__(
        self,
        request: Request,
        scan: Scan,
        ranks: Communicator = SINGLE_PROCESS,
        mean: MeanFrame | None = None,
    ) -> None:
        """Check the mean frame for gain errors. `mean` is the mean of the scan's whole frames, if known."""
        self.shape, self.ranks = scan.scanner.shape, ranks
        self.rows = rows = _rows_in_use(scan) if request.for_volume else slice(0, self.shape[0])
        self.scan, self.groups = scan.select_rows(rows), list[slice]()
        self.first: ObjectTraces | None = None
        self.chunks = ObjectTraces.chunks(scan.scanner.frames_shape, ranks.local_size)
        scanner, self.are_seen = self.scan.scanner, False
        if scanner.shape[1] < FEWEST_COLUMNS:
            return
        self.turns = len(set(scanner.angles_deg)) >= FEWEST_TRACED_ANGLES
        # Only on a true circle is the mean frame the same on both sides.
        is_full_turn = self.turns and not scanner.coverage.is_short and scanner.poses is None
        self.errors = GainErrors(scanner, is_full_turn=is_full_turn)
        self.mean = mean.mapped(lambda frame: frame[rows]) if mean else MeanFrame.of(self.scan)
        self.are_seen = ranks.from_root(lambda: self.errors.are_seen(self.mean))
        if self.are_seen and self.turns:
            own, room = ranks.own_part(scanner.shape[0]), TRACES_SHARE * available_bytes(ranks.local_size)
            most = max(math.floor(room / ObjectTraces.bytes_a_row(scanner)), 1)
            parts = split_range(own.stop - own.start, most)
            self.groups = [slice(own.start + part.start, own.start + part.stop) for part in parts]

    def _traces_of(self, group: slice) -> ObjectTraces:
        return ObjectTraces(self.scan.select_rows(group), self.mean.integrals[group])

    def add(self, frames: Floats, views: slice) -> None:
        """Add one chunk of views, as whole frames, to the search. Call it for each of `chunks` in order."""
        if self.groups:
            self.first = self.first or self._traces_of(self.groups[0])
            self.first.add(frames[:, self.rows][:, self.groups[0]], views)

    def _read_traces(self, group: slice) -> Floats:
        traces = self._traces_of(group)
        with Progress("Views searched for rings", self.scan.scanner.views) as progress:
            for views in self.chunks:
                traces.add(traces.scan.transmission(views), views)
                progress.advance(views.stop - views.start)
        return traces.in_mean_frame()

    def gains(self) -> Floats | None:
        """Each pixel's gain, which is 1 in rows that were not searched. None if no error stands out."""
        if not self.are_seen:
            return None
        own, self.first = [self.first.in_mean_frame()] if self.first else [], None
        own += map(self._read_traces, self.groups[len(own) :])
        parts = [part for share in self.ranks.allgather(own) for part in share]
        traces = np.concatenate(parts) if self.turns else np.zeros_like(self.mean.integrals)
        gains = np.ones(self.shape, np.float32)
        gains[self.rows] = np.exp(-self.ranks.from_root(lambda: self.errors.of(self.mean, traces)))
        return gains if np.abs(gains - 1).max() > FAINTEST_ERROR else None

    def added_to(self, calibration: Calibration) -> Calibration:
        """Finish the search, log its result, and give the calibration with that result in it."""
        gains, share = self.gains(), (self.rows.stop - self.rows.start) / self.shape[0]
        found = replace(calibration, ring_gains=gains, searched_share=share)
        if gains is None:
            log.info("No pixel's gain stands out from the noise, so nothing is done about rings.")
        else:
            percent = 100 * (found.gain_error or 0)
            log.info("The pixels' gains are off by %.2f%% RMS. That is corrected, against rings.", percent)
        if gains is None and calibration.findings["suppress_rings"].value:  # `true` stays as it was stated
            return found
        return found.with_findings({"suppress_rings": Finding(gains is not None)})
