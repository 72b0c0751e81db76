"""Each view's shift, found where `geometry.shifts_px` is `auto`."""

import logging

import numpy as np

from cbct_mbir.calibration.shifts import ShiftEstimate
from cbct_mbir.errors import InputError
from cbct_mbir.prepare.normalized import NormalizedFrames
from cbct_mbir.prepare.upright import Upright
from cbct_mbir.recon.analytic.redundancy import missing_arc_deg
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

FEWEST_ANGLES, FEWEST_COLUMNS, MOST_MISSING_ARC_DEG = 16, 16, 30.0
NEGLIGIBLE_PIXELS = 0.1  # RMS; unasked, less than this is not worth leaving the circle for

Shifts = tuple[tuple[float, float], ...]


def _doubt(scan: Scan) -> str:
    if len(set(scan.scanner.angles_deg)) < FEWEST_ANGLES or scan.scanner.shape[1] < FEWEST_COLUMNS:
        return f"it has fewer than {FEWEST_ANGLES} angles or {FEWEST_COLUMNS} columns"
    return "too much of the arc is missing" if missing_arc_deg(scan.scanner) > MOST_MISSING_ARC_DEG else ""


def resolve_shifts(
    scan: Scan, normalized: NormalizedFrames, ranks: Communicator, *, was_asked: bool
) -> tuple[Shifts | None, ShiftEstimate | None]:
    """The setting, for every stored view and in stored pixels; None if the views are steady."""
    if doubt := _doubt(scan):
        if was_asked:
            raise InputError(f"geometry.shifts_px cannot be found from this scan: {doubt}.")
        return None, None
    found = ShiftEstimate.of(scan, ranks, was_asked=was_asked)
    if found.rms_pixels <= (0 if was_asked else NEGLIGIBLE_PIXELS):
        log.info("The views show no jitter or drift.")
        return None, found
    geometry, frames = scan.config.geometry, normalized.frames
    kept = (
        Upright.of(normalized.scanner(geometry), geometry).stored_shifts(found.shifts)
        * frames.selection.binning
    )
    stored = [np.interp(np.arange(frames.raw.shape[0]), normalized.survey.views, part) for part in kept.T]
    log.info(
        "geometry.shifts_px is estimated, since shifts explain %.0f%% of the misfit at edges: up to %.2f "
        "rows and %.2f columns.",
        *(100 * found.explained, *np.abs(kept).max(axis=0)),
    )
    return tuple(zip(*np.round(stored, 3).tolist(), strict=True)), found
