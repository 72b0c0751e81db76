"""From transmission to line integrals: equations 4 and 6."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.weighting import thresholded_inverse
from cbct_mbir.runtime.array_ops import fill
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

# Rows further off than this have next to no say in a deblurred row.
CONTEXT_ROWS = 64
# Over the signal. Half its square is the bias of a line integral.
HARMLESS_NOISE, HARMFUL_NOISE = 0.08, 0.1
THRESHOLDS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3)


def blur_of(scan: Scan) -> Blur:
    return Blur.of(scan.system, scan.scanner)


def note_blur(scan: Scan) -> None:
    if not blur_of(scan):
        log.warning(
            "No blur is configured, so none is removed and the noise is taken as uncorrelated. "
            "`cbct-mbir characterize` measures the blur for the system section."
        )
    elif scan.system.anode and scan.config.reconstruction.method != "one-stage":
        log.warning("Only the one-stage method follows system.anode; the central ray's focal spot is used.")


def check_deblurring_noise(scan: Scan, photons: float) -> None:
    """The log is only linear for noise well under the signal. `photons` reach a dark pixel."""
    blur, threshold = blur_of(scan), scan.config.deblur.threshold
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
    return float(np.exp(-scan.config.deblur.max_line_integral))


def line_integrals(transmission: Floats, floor: float) -> Floats:
    """-log(max(t, floor)), in place."""
    return fill(transmission, lambda part: -np.log(np.maximum(transmission[part], np.float32(floor))))


def integral_reader(scan: Scan) -> Callable[[slice], Floats]:
    return lambda views: line_integrals(scan.transmission(views), lowest_transmission(scan))


def select_rows(scan: Scan, rows: slice) -> Scan:
    if rows.indices(scan.scanner.shape[0])[:2] == (0, scan.scanner.shape[0]):
        return scan
    return replace(
        scan,
        scanner=scan.scanner.select_rows(rows),
        transmission=lambda views: np.ascontiguousarray(scan.transmission(views)[:, rows]),
    )


def deblurred(scan: Scan, rows: slice = slice(None)) -> Scan:
    """These rows of the scan with C' applied as they are read."""
    blur = blur_of(scan)
    if scan.deblurred or not blur:
        return replace(select_rows(scan, rows), deblurred=True)
    first, stop, _ = rows.indices(scan.scanner.shape[0])
    margin = min(first, CONTEXT_ROWS)
    context = select_rows(scan, slice(first - margin, stop + CONTEXT_ROWS))
    padding = PaddedFrame.around(context.scanner, blur.total)
    inverse = Filter(padding, thresholded_inverse(padding.sample(blur.total), scan.config.deblur.threshold))

    def transmission(views: slice) -> Floats:
        frames = context.transmission(views)
        return fill(frames, lambda part: inverse.forward(frames[part]))

    sharp = replace(context, transmission=transmission, deblurred=True)
    return select_rows(sharp, slice(margin, margin + stop - first))
