"""Finds each pixel's gain over its true one, where the flats have missed it."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cbct_mbir.calibration import Calibration, Finding
from cbct_mbir.correct import corrected
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.rings.concentric import FAINTEST_ERROR
from cbct_mbir.estimate.rings.gain_errors import FEWEST_COLUMNS, GainErrors
from cbct_mbir.estimate.rings.mean_frame import MeanFrame
from cbct_mbir.estimate.rings.traces import object_traces
from cbct_mbir.estimate.sample import Sample, is_large
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

MARGIN_ROWS = 24  # rows added around those that see the volume, for the solve's margin and for deblurring
FEWEST_TRACED_ANGLES = 16  # fewer give no slice to speak of


def rows_in_use(scan: Scan) -> slice:
    """The rows that a reconstruction of the config's volume draws on."""
    scanner = scan.scanner
    rows = rows_seeing(scanner, requested_grid(scanner, scan.config.volume), scanner.field_radius_mm)
    return slice(max(rows.start - MARGIN_ROWS, 0), min(rows.stop + MARGIN_ROWS, scanner.shape[0]))


def _mean_frame(sample: Sample, found: Calibration, rows: slice) -> MeanFrame:
    """The mean of these upright rows. A binned sample's pass has summed the whole frames already."""
    if not sample.mean_frame:
        return MeanFrame.of(sample.scan(found).select_rows(rows))
    upright = sample.full.upright(found.config)
    return sample.mean_frame.mapped(lambda frame: upright.frame(frame)[sample.full.asked_rows][rows])


def ring_gains_of(
    scan: Scan, rows: slice, mean_frame: Callable[[], MeanFrame], *, is_binned: bool
) -> Floats | None:
    """Each pixel's gain, which is 1 outside these rows. None if no error stands out.

    `mean_frame` gives the mean of those rows. `is_binned` says whether the sample of the scan is binned.
    """
    scanner = scan.scanner.select_rows(rows)
    if scanner.shape[1] < FEWEST_COLUMNS:
        return None
    turns = len(set(scanner.angles_deg)) >= FEWEST_TRACED_ANGLES
    # Only on a true circle is the mean frame the same on both sides.
    is_full_turn = turns and not scanner.coverage.is_short and scanner.poses is None
    errors, mean = GainErrors(scanner, is_full_turn=is_full_turn), mean_frame()
    if not errors.are_seen(mean):
        return None
    traces = np.zeros_like(mean.integrals)
    # The traces cost a whole FDK, and matter less as a scan grows. Those of binned columns do not help.
    if turns and not is_binned and not is_large(scanner.views, scan.scanner.shape):
        traces = object_traces(scan.select_rows(rows), mean.integrals)
    gains = np.ones(scan.scanner.shape, np.float32)
    gains[rows] = np.exp(-errors.of(mean, traces))
    return gains if np.abs(gains - 1).max() > FAINTEST_ERROR else None


def with_ring_gains(request: Request, sample: Sample, known: Calibration) -> Calibration:
    """Search for gain errors, log the result, and give the calibration with that result in it."""
    plain = replace(known, ring_gains=None, scatter_scale=None)
    scan = corrected(sample.full if sample.is_binned else sample.frames, plain)
    height = scan.scanner.shape[0]
    rows = rows_in_use(scan) if request.for_volume else slice(0, height)
    gains = ring_gains_of(scan, rows, partial(_mean_frame, sample, plain, rows), is_binned=sample.is_binned)
    found = replace(known, ring_gains=gains, searched_share=(rows.stop - rows.start) / height)
    if gains is None:
        log.info("No pixel's gain stands out from the noise, so nothing is done about rings.")
    else:
        percent = 100 * (found.gain_error or 0)
        log.info("The pixels' gains are off by %.2f%% RMS. That is corrected, against rings.", percent)
    if gains is None and known.findings["suppress_rings"].value:  # `true` stays as it was stated
        return found
    return found.with_findings({"suppress_rings": Finding(gains is not None)})
