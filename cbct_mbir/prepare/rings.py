"""Takes each pixel's gain error, which the flats have missed, off the frames."""

import logging
import math
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration.gain_errors import FEWEST_COLUMNS, GainErrors
from cbct_mbir.calibration.mean_frame import MeanFrame, object_traces
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.rows import ByRows, only_rows
from cbct_mbir.runtime.threads import split_range
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

MARGIN_ROWS = 24  # around those that see the volume, for the solve's margin and the reach of deblurring
GROUP_VOXELS = 1 << 26  # rows are reconstructed in groups of this size, or of the volume's if that is larger
BYTES_A_GROUP_VOXEL = 32  # of the memory, which bounds that
FEWEST_TRACED_ANGLES = 16  # fewer give no slice to speak of


def _rows_in_use(scan: Scan) -> slice:
    scanner = scan.scanner
    rows = rows_seeing(scanner, requested_grid(scanner, scan.config.volume), scanner.field_radius_mm)
    return slice(max(rows.start - MARGIN_ROWS, 0), min(rows.stop + MARGIN_ROWS, scanner.shape[0]))


def _turns(scan: Scan) -> bool:
    return len(set(scan.scanner.angles_deg)) >= FEWEST_TRACED_ANGLES


def _traces(scan: Scan, mean: Floats, ranks: Communicator) -> Floats:
    """The ranks share the groups of rows, and not the views, so that their number changes nothing."""
    rows, columns = scan.scanner.shape
    if not _turns(scan):
        return np.zeros_like(mean)
    voxels = max(GROUP_VOXELS, math.prod(requested_grid(scan.scanner, scan.config.volume).shape))
    voxels = min(voxels, available_bytes() // BYTES_A_GROUP_VOXEL)
    groups = split_range(rows, math.ceil(rows / math.ceil(rows * columns**2 / voxels)))
    own = [
        object_traces(scan.select_rows(group), mean[group]) for group in groups[ranks.own_part(len(groups))]
    ]
    return np.concatenate([traces for share in ranks.allgather(own) for traces in share])


def _gain_errors(scan: Scan, ranks: Communicator) -> Floats | None:
    if scan.scanner.shape[1] < FEWEST_COLUMNS:
        return None
    # Only on a true circle is the mean frame the same on both sides.
    is_full_turn = _turns(scan) and not scan.scanner.coverage.is_short and scan.scanner.poses is None
    mean, errors = MeanFrame.of(scan, ranks), GainErrors(scan.scanner, is_full_turn=is_full_turn)
    if not ranks.from_root(lambda: errors.are_seen(mean)):
        return None
    traces = _traces(scan, mean.integrals, ranks)
    return ranks.from_root(lambda: errors.of(mean, traces))


def without_rings(scan: Scan, ranks: Communicator, *, for_volume: bool) -> tuple[Scan, Floats | None]:
    """With each pixel's gain over its true one. `for_volume` keeps to the rows that the volume needs."""
    if not scan.config.scan.suppress_rings:
        return scan, None
    rows = _rows_in_use(scan) if for_volume else slice(None)
    errors, gains = _gain_errors(scan.select_rows(rows), ranks), np.ones(scan.scanner.shape, np.float32)
    if errors is None:
        log.info("No pixel's gain stands out from the noise, so nothing is done about rings.")
        return replace(scan, report={**scan.report, "gain_error": 0.0}).with_settings(
            "scan", suppress_rings=False
        ), gains
    gains[rows], spread = np.exp(-errors), float(np.sqrt(np.mean(errors**2)))
    log.info("The pixels' gains are off by %.2f%% RMS. That is corrected, against rings.", 100 * spread)
    corrected = replace(
        scan,
        transmission=ByRows(
            lambda views, part: as_floats(only_rows(scan.transmission, part)(views) / gains[part]),
            range(len(gains)),
        ),
        report={**scan.report, "gain_error": spread},
    )
    return corrected.with_settings("scan", suppress_rings=True), gains
