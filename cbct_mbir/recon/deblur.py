"""Deblurring, which takes transmission to line integrals: equations 4 and 6."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.pwls import line_integrals, thresholded_inverse
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.rows import ByRows
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan

# A row further away than this has a negligible effect on a deblurred row.
CONTEXT_ROWS = 64
# A share of the subtracted scatter, which is too uncertain for a fainter primary to be believed.
FAINTEST_PRIMARY = 0.1


def note_blur(scan: Scan) -> None:
    """Warn if no blur is configured, or if the method ignores how the focal spot's blur varies."""
    system = scan.system
    widths = (system.detector_blur_fwhm_mm, system.source_blur_fwhm_mm, system.focal_spot_fwhm_mm)
    if not scan.blur and widths == (None, None, None):  # a zero, given or found, is no oversight
        warn(
            "No blur is configured, so none is removed and the noise is taken as uncorrelated. "
            "--auto finds the blur from the scan, and `cbct-mbir characterize` from test objects."
        )
    elif scan.system.anode and scan.config.reconstruction.method != "one-stage":
        warn("Only the one-stage method follows system.anode; the central ray's focal spot is used.")
    elif system.extended_source and not scan.blur.has_source:
        warn("system.extended_source changes nothing, since no focal spot is given or found.")
    elif system.extended_source and scan.config.reconstruction.method != "one-stage":
        warn("Only the one-stage method follows system.extended_source; the blur at the axis is used.")


def _under_scatter(scan: Scan) -> float:
    return FAINTEST_PRIMARY * scan.scatter.level if scan.scatter else 0.0


def lowest_transmission(scan: Scan) -> float:
    """The floor to which transmission is clipped before the log."""
    return max(float(np.exp(-scan.config.deblur.max_line_integral)), _under_scatter(scan))


def faintest_transmission(scan: Scan) -> float:
    """The floor for a smoothed transmission: half a photon, or a share of the subtracted scatter if more.

    Half a photon counts as at most 1% of air, however few photons are assumed.
    """
    return max(min(FEWEST_PHOTONS / scan.air_photons, 0.01), _under_scatter(scan))


def integral_reader(scan: Scan) -> Callable[[slice], Floats]:
    """A function that gives the line integrals of any views."""
    return lambda views: line_integrals(scan.transmission(views), lowest_transmission(scan), scan.hardening)


@dataclass(frozen=True)
class Restoration:
    """Filters that undo the blur. One acts on transmission, and another may act on its logarithm."""

    reach: Transfer  # a transfer function that spreads as far as they do, which sets the padding
    before_log: Callable[[PaddedFrame], Array]  # each gives its filter's table for a padded frame
    after_log: Callable[[PaddedFrame], Array] | None = None

    def on(self, scanner: Scanner, floor: float) -> Callable[[Floats], Floats]:
        """Return a function that restores this scanner's transmission frames. `floor` guards the log."""
        padding = PaddedFrame.around(scanner, self.reach)
        first = Filter(padding, self.before_log(padding))
        if self.after_log is None:
            return first.forward
        second = Filter(padding, self.after_log(padding))
        return lambda frames: np.exp(
            second.forward(np.log(np.maximum(first.forward(frames), np.float32(floor))))
        )


def thresholded_restoration(blur: Blur, threshold: float) -> Restoration:
    """The paper's deblurring filter, C' of equation 6."""
    return Restoration(blur.total, lambda padding: thresholded_inverse(padding.sample(blur.total), threshold))


def with_context(scan: Scan, rows: slice) -> tuple[Scan, slice]:
    """The scan cut to `rows` plus the margin that deblurring needs, and the place of `rows` in it."""
    first, stop, _ = rows.indices(scan.scanner.shape[0])
    margin = min(first, CONTEXT_ROWS)
    return scan.select_rows(slice(first - margin, stop + CONTEXT_ROWS)), slice(margin, margin + stop - first)


def restored(scan: Scan, restoration: Restoration, rows: slice = slice(None)) -> Scan:
    """These rows of the scan, filtered as they are read."""
    context, rows = with_context(scan, rows)
    restore = restoration.on(context.scanner, faintest_transmission(scan))
    views, height, width = context.scanner.frames_shape

    def read(wanted: slice, kept: slice) -> Floats:
        indices = range(views)[wanted]
        frames = np.empty((len(indices), kept.stop - kept.start, width), np.float32)

        # A few views at a time, since the rows that are read may be many more than those that are kept.
        def restore_views(part: slice) -> None:
            own = indices[part]
            frames[part] = restore(context.transmission(slice(own.start, own.stop, own.step)))[:, kept]

        map_blocks(restore_views, (len(frames), height, width))
        return frames

    return replace(context, transmission=ByRows(read, range(height)), deblurred=True).select_rows(rows)


def deblurred(scan: Scan, rows: slice = slice(None)) -> Scan:
    """These rows of the scan with C' applied as they are read."""
    if scan.deblurred or not scan.blur:
        return replace(scan.select_rows(rows), deblurred=True)
    return restored(scan, thresholded_restoration(scan.blur, scan.config.deblur.cutoff), rows)
