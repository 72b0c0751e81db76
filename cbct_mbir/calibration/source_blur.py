"""The focal spot's blur, from the object's own edges.

No edge in FDK is sharper than the scanner allows, though many are softer: they lean, or are rough or
graded. So the narrowest group of edges that agree gives the scanner's resolution, and whatever the detector
and FDK do not explain of it is the source's. An error in that reasoning mostly makes the spot too small,
which only leaves some blur in the image.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import optimize

from cbct_mbir.calibration.direction import INNER_FIELD
from cbct_mbir.calibration.object_edges import EdgeStretch, fitted_edges
from cbct_mbir.calibration.scout import Scout
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, gaussian
from cbct_mbir.recon.objective.spectrum import ZERO
from cbct_mbir.recon.solve.resolution import SAMPLES, fitted_width_mm
from cbct_mbir.runtime.arrays import Doubles, Floats

STRETCHES_TRIED, FEWEST_STRETCHES = 48, 3
LOOSEST_FIT = 0.25  # a stretch's error over its width, beyond which it is left out
WIDTH_SCATTER = 0.04  # of the width: sampling and the spot's change with depth, even without noise
LARGEST_SPOT_MM = 3.0  # FWHM; no imaging tube's is larger, so wider edges are the object's own
SMALLEST_BLUR_PIXELS = 0.75  # a smaller blur widens an edge by less than the error of measuring it


def fdk_edge_width_mm(scanner: Scanner, blur: Blur, source_mm: float) -> float:
    """Of a perfect edge in ramp FDK, with `blur`'s detector and a source blur of `source_mm` there."""
    cycles = (np.arange(SAMPLES) + 0.5) / SAMPLES  # a pixel; past a half, the ramp repeats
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
    # It starts from the surely narrow, but past a lone outlier or two, and settles on the nearest cluster.
    width = np.sort(widths + errors)[:FEWEST_STRETCHES][-1]
    for _ in range(8):
        agree = np.abs(widths - width) <= 2 * errors
        width = np.average(widths[agree], weights=weights[agree]) if agree.any() else width
    error = width / np.sqrt(max(weights[agree].sum(), 1.0))
    return [stretches[index] for index in np.flatnonzero(agree)], float(width), float(error)


@dataclass(frozen=True, kw_only=True)
class SourceBlurEstimate:
    """The source's FWHM at the detector, or why there is none, and the evidence, in mm at the axis."""

    fwhm_mm: float | None
    doubt: str  # why it cannot be told, if it cannot
    edge_mm: float | None  # of the narrowest group
    detector_edge_mm: float  # what it would be with a point source
    stretches: list[EdgeStretch]  # all that fitted
    narrowest: list[EdgeStretch]
    slices: Floats  # [height, y, x]
    voxel_mm: float

    @classmethod
    def of(cls, scout: Scout, blur: Blur) -> Self:
        """`blur` holds the detector's, as far as it is known."""
        scanner, slices, voxel = scout.scanner, scout.slices(), scout.grid.voxel_mm[2]
        inside = scout.grid.radii_mm() < (1 + INNER_FIELD) / 2 * scanner.field_radius_mm
        fitted = fitted_edges(slices, inside, scout.band_mm / voxel, STRETCHES_TRIED)
        stretches = [stretch for stretch in fitted if stretch.error < LOOSEST_FIT * stretch.width]
        narrowest, width, error = _narrowest_group(stretches) if stretches else ([], 0.0, 0.0)
        edge_mm = width * voxel if len(narrowest) >= FEWEST_STRETCHES else None
        fwhm_mm, doubt = _explain(scanner, blur, edge_mm, error * voxel)
        return cls(
            fwhm_mm=fwhm_mm,
            doubt=doubt,
            edge_mm=edge_mm,
            detector_edge_mm=fdk_edge_width_mm(scanner, blur, 0.0),
            stretches=stretches,
            narrowest=narrowest,
            slices=slices.mean(axis=1),
            voxel_mm=voxel,
        )


def _explain(
    scanner: Scanner, blur: Blur, edge_mm: float | None, error_mm: float
) -> tuple[float | None, str]:
    """The source blur that makes edges this wide, or the reason that there is none."""
    if edge_mm is None:
        return None, "the object has too few clear, upright edges"
    least, most = SMALLEST_BLUR_PIXELS * scanner.pixel_mm[1], LARGEST_SPOT_MM * blur.spot_scale
    if edge_mm - 2 * error_mm <= fdk_edge_width_mm(scanner, blur, 0.0) or edge_mm <= fdk_edge_width_mm(
        scanner, blur, least
    ):
        return (
            None,
            "the object's edges are about as sharp as the detector allows, so the spot matters little",
        )
    if edge_mm >= fdk_edge_width_mm(scanner, blur, most):
        return (
            None,
            f"the object's sharpest edges are {edge_mm:.2g} mm wide, which is too soft for any focal spot",
        )
    found = optimize.brentq(lambda mm: fdk_edge_width_mm(scanner, blur, mm) - edge_mm, least, most, rtol=1e-4)
    return float(found), ""
