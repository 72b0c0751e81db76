"""From transmission to line integrals: equations 4 and 6."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.pwls import line_integrals, thresholded_inverse
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

# Rows further off than this have next to no say in a deblurred row.
CONTEXT_ROWS = 64
# Over the signal. Half its square is the bias of a line integral.
HARMLESS_NOISE, HARMFUL_NOISE = 0.08, 0.1
THRESHOLDS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3)  # that may be advised


def note_blur(scan: Scan) -> None:
    """Warn if there is no blur to model, or one that this method cannot follow."""
    if not scan.blur:
        log.warning(
            "No blur is configured, so none is removed and the noise is taken as uncorrelated. "
            "`cbct-mbir characterize` measures the blur for the system section."
        )
    elif scan.system.anode and scan.config.reconstruction.method != "one-stage":
        log.warning("Only the one-stage method follows system.anode; the central ray's focal spot is used.")


def check_deblurring_noise(scan: Scan, photons: float) -> None:
    """The log is only linear for noise well under the signal. `photons` reach a dark pixel."""
    blur, threshold = scan.blur, scan.config.deblur.threshold
    if not (scan.deblurred and blur):
        return
    padding = PaddedFrame.around(scan.scanner, blur.total)
    total = padding.sample(blur.total)
    power = photons * np.abs(padding.sample(blur.detector)) ** 2 + scan.system.readout_noise_photons**2

    def noise(threshold: float) -> float:
        return float(np.sqrt(np.mean(power * np.abs(thresholded_inverse(total, threshold)) ** 2)) / photons)

    if noise(threshold) > max(HARMFUL_NOISE, 2 * noise(THRESHOLDS[-1])):
        advised = next((value for value in THRESHOLDS if noise(value) <= HARMLESS_NOISE), THRESHOLDS[-1])
        log.warning(
            "At this dose, deblurring raises the noise to %.0f%% of the signal, which gives streaks and too "
            "low an attenuation. Set deblur.threshold to %g, or use reconstruction.method one-stage.",
            *(100 * noise(threshold), advised),
        )


def lowest_transmission(scan: Scan) -> float:
    """The floor before the log."""
    return float(np.exp(-scan.config.deblur.max_line_integral))


def integral_reader(scan: Scan) -> Callable[[slice], Floats]:
    """A function that gives the line integrals of any views."""
    return lambda views: line_integrals(scan.transmission(views), lowest_transmission(scan))


def deblurred(scan: Scan, rows: slice = slice(None)) -> Scan:
    """These rows of the scan with C' applied as they are read."""
    blur = scan.blur
    if scan.deblurred or not blur:
        return replace(scan.select_rows(rows), deblurred=True)
    first, stop, _ = rows.indices(scan.scanner.shape[0])
    margin = min(first, CONTEXT_ROWS)
    context = scan.select_rows(slice(first - margin, stop + CONTEXT_ROWS))
    padding = PaddedFrame.around(context.scanner, blur.total)
    inverse = Filter(padding, thresholded_inverse(padding.sample(blur.total), scan.config.deblur.threshold))

    def transmission(views: slice) -> Floats:
        frames = context.transmission(views)
        return fill(frames, lambda part: inverse.forward(frames[part]))

    sharp = replace(context, transmission=transmission, deblurred=True)
    return sharp.select_rows(slice(margin, margin + stop - first))
