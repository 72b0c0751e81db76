"""The focal spot's blur, from the object's own edges.

No edge in FDK is sharper than the scanner allows, though many are softer: they lean, or are rough or
graded. So the narrowest group of edges that agree gives the scanner's resolution, and whatever the detector
and FDK do not explain of it is the source's. An error in that reasoning mostly makes the spot too small,
which only leaves some blur in the image.
"""

import logging
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from cbct_mbir.calibration import SPOT_WIDTH_KEYS, Calibration, Finding, Findings
from cbct_mbir.estimate.bands import INNER_FIELD, BandSinograms
from cbct_mbir.estimate.blur.object_edges import EdgeStretch, fitted_edges
from cbct_mbir.estimate.measure.verdict import credence
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, gaussian
from cbct_mbir.recon.objective.spectrum import ZERO
from cbct_mbir.recon.solve.resolution import SAMPLES, fitted_width_mm
from cbct_mbir.runtime.arrays import Doubles, Floats

log = logging.getLogger(__name__)

STRETCHES_TRIED, FEWEST_STRETCHES = 48, 3
LOOSEST_FIT = 0.25  # a stretch's error over its width, beyond which it is left out
WIDTH_SCATTER = 0.04  # relative spread from sampling and the spot's change with depth, even without noise
LARGEST_SPOT_MM = 3.0  # FWHM; no imaging tube's is larger, so wider edges are the object's own
SMALLEST_BLUR_PIXELS = 0.4  # this blur widens an edge by as much as the model of FDK's edge may be off


def fdk_edge_width_mm(scanner: Scanner, blur: Blur, source_mm: float) -> float:
    """The width of a perfect edge in ramp FDK, with `blur`'s detector and a source blur of `source_mm`."""
    cycles = (np.arange(SAMPLES) + 0.5) / SAMPLES  # cycles per pixel; past a half, the ramp repeats
    frequency = cycles / scanner.pixel_mm[1]
    passed = blur.detector(ZERO, frequency)[0] * gaussian(frequency, source_mm)
    # One sinc is the pixel's aperture, and two are linear interpolation.
    passed *= np.sinc(cycles) ** 3 * np.minimum(cycles, 1 - cycles) / cycles
    return fitted_width_mm(frequency * scanner.magnification, passed)


def _narrowest_group(stretches: list[EdgeStretch]) -> tuple[list[EdgeStretch], float, float]:
    """The stretches that agree on the least width, with that width and its error."""
    stretches = sorted(stretches, key=lambda stretch: stretch.width)
    widths: Doubles = np.array([stretch.width for stretch in stretches])
    errors = np.hypot([stretch.error for stretch in stretches], WIDTH_SCATTER * widths)
    weights = (widths / errors) ** 2
    # Start at a surely narrow width, skipping an outlier or two, and settle on the nearest cluster.
    width = np.sort(widths + errors)[:FEWEST_STRETCHES][-1]
    for _ in range(8):
        agree = np.abs(widths - width) <= 2 * errors
        width = np.average(widths[agree], weights=weights[agree]) if agree.any() else width
    # A smear only widens, so a smeared edge still bounds the width. It does not average out as noise does.
    total = max(weights[agree].sum(), 1.0)
    smear = weights[agree] @ np.array([stretch.smear for stretch in stretches])[agree] / total
    error = math.hypot(width / math.sqrt(total), width - math.sqrt(max(width**2 - smear**2, 0)))
    return [stretches[index] for index in np.flatnonzero(agree)], float(width), float(error)


@dataclass(frozen=True, kw_only=True)
class SourceBlurEstimate:
    """The source blur's FWHM at the detector, or a doubt, with the evidence. Edge widths are at the axis."""

    fwhm_mm: float | None
    doubt: str  # why the scan does not tell the blur; empty if it does
    edge_mm: float | None  # the width of the narrowest group
    edge_error_mm: float
    detector_edge_mm: float  # the width that a point source would give
    stretches: list[EdgeStretch]  # every stretch that was fitted well
    narrowest: list[EdgeStretch]
    slices: Floats  # [height, y, x]
    voxel_mm: float

    @classmethod
    def of(cls, sinograms: BandSinograms, blur: Blur) -> Self:
        """Fit the edges in the bands' slices. `blur` holds the detector's, as far as it is known."""
        scanner, slices, voxel = sinograms.scanner, sinograms.slices(), sinograms.grid.voxel_mm[2]
        inside = sinograms.grid.radii_mm() < (1 + INNER_FIELD) / 2 * scanner.field_radius_mm
        sources = scanner.vectors.source[:, :2] @ [1, 1j] / voxel + (len(inside) - 1) / 2 * (1 + 1j)
        fitted = fitted_edges(slices, inside, sources, sinograms.band_mm / voxel, STRETCHES_TRIED)
        stretches = [stretch for stretch in fitted if stretch.error < LOOSEST_FIT * stretch.width]
        narrowest, width, error = _narrowest_group(stretches) if stretches else ([], 0.0, 0.0)
        edge_mm = width * voxel if len(narrowest) >= FEWEST_STRETCHES else None
        fwhm_mm, doubt = _explain(scanner, blur, edge_mm, error * voxel)
        return cls(
            fwhm_mm=fwhm_mm,
            doubt=doubt,
            edge_mm=edge_mm,
            edge_error_mm=error * voxel,
            detector_edge_mm=fdk_edge_width_mm(scanner, blur, 0.0),
            stretches=stretches,
            narrowest=narrowest,
            slices=slices[:, :2].mean(axis=1),
            voxel_mm=voxel,
        )


def _explain(
    scanner: Scanner, blur: Blur, edge_mm: float | None, error_mm: float
) -> tuple[float | None, str]:
    """The source blur that makes edges this wide, or the reason that there is none."""
    if edge_mm is None:
        return None, "the object has too few clear edges that run along the axis"
    least, most = SMALLEST_BLUR_PIXELS * scanner.pixel_mm[1], LARGEST_SPOT_MM * blur.spot_scale
    sharpest = fdk_edge_width_mm(scanner, blur, 0.0)
    error = math.hypot(error_mm, fdk_edge_width_mm(scanner, blur, least) - sharpest)
    if not (share := credence((edge_mm - sharpest) / error)):
        return (
            None,
            "the object's edges are about as sharp as the detector allows, so the spot matters little",
        )
    if edge_mm >= fdk_edge_width_mm(scanner, blur, most):
        return (
            None,
            f"the object's sharpest edges are {edge_mm:.2g} mm wide, which is too soft for any focal spot",
        )
    found = scipy.optimize.brentq(
        lambda mm: fdk_edge_width_mm(scanner, blur, mm) - edge_mm, least, most, rtol=1e-4
    )
    return share * float(found), ""


def find_focal_spot(sinograms: BandSinograms, known: Calibration) -> Findings:
    """The width of the focal spot, which is taken to be round, under the key that the config asks for."""
    key = next(key for key in SPOT_WIDTH_KEYS if key in known.findings)
    scanner, blur = sinograms.scanner, Blur.of(known.config.system, sinograms.scanner)
    found = SourceBlurEstimate.of(sinograms, blur)
    if not (found.fwhm_mm and found.edge_mm):
        log.info("Cannot tell the focal spot: %s. None is taken.", found.doubt)
        return {key: known.findings[key].untold(found.doubt, found)}
    scale = blur.spot_scale if key == "focal_spot_fwhm_mm" else 1
    width, step = float(f"{found.fwhm_mm / scale:.2g}"), 0.05 * found.fwhm_mm
    log.info(
        "system.%s is estimated as %g: the object's sharpest edges are %.3g mm wide in FDK, and the "
        "detector accounts for %.3g.",
        *(key, width, found.edge_mm, found.detector_edge_mm),
    )
    slope = (fdk_edge_width_mm(scanner, blur, found.fwhm_mm + step) - found.edge_mm) / step
    return {key: Finding(width, uncertainty=found.edge_error_mm / slope / scale, evidence=found)}
