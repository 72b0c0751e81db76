"""Fits a tube's filtration, as the aluminium with which the lighter material reads its known attenuation.

That rests on the object holding the material at its own density. The flatness of uniform parts would need no
such assumption, but a little scatter, or a spectrum of another shape, misleads it far more. So it only warns.
"""

import logging
import math
from functools import cache

import numpy as np
import scipy

from cbct_mbir.calibration import Finding
from cbct_mbir.estimate.bands import occupied_rows
from cbct_mbir.estimate.measure.verdict import SEEMS_NEEDED
from cbct_mbir.estimate.shading.material_map import BinnedScan
from cbct_mbir.estimate.shading.uniform_regions import UniformRegions, smoothed_slices
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings.materials import USUAL_ALUMINIUM_MM, attenuation_per_mm, name_of

log = logging.getLogger(__name__)

COLUMNS, VOXELS, BAND_SHARE = 160, 1 << 19, 0.06  # the band's height is that share of the frame's width
THINNEST_MM, UNUSUAL_MM, THICKEST_MM = 0.1, 20.0, 40.0
LIKENESS = 1.5  # with the usual filtration, the material reads within this factor of its attenuation
NEGLIGIBLE = 0.02  # a relative change of the material's value that is not worth a warning


def _band(scan: Scan) -> Scan:
    """The rows that cross the object nearest to the orbit's plane, where FDK's values are truest."""
    scanner, occupied = scan.scanner, occupied_rows(scan)
    if scanner.is_fan_beam or scanner.is_helical:
        return scan
    height = BAND_SHARE * scanner.shape[1] * scanner.pixel_mm[1] / scanner.pixel_mm[0]
    inner = occupied[len(occupied) // 4 : len(occupied) - len(occupied) // 4]  # clear of the object's ends
    nearest = inner[np.argsort(np.abs(scanner.rows_mm[inner]))[: math.ceil(height)]]
    reach = 1 + math.ceil(scanner.wander_pixels[0])
    return scan.select_rows(slice(max(nearest.min() - reach, 0), nearest.max() + 1 + reach))


def fit_filtration(scan: Scan, *, is_quiet: bool = False) -> Finding:
    """The thickness of aluminium in mm, or the usual one with a doubt. `is_quiet` keeps it out of the log."""
    binned, settings = BinnedScan.of(_band(scan), COLUMNS, VOXELS), scan.config.scan
    lighter, tube, slices = settings.sorted_materials[0], settings.spectrum, binned.grid.shape[0]
    known, name = float(attenuation_per_mm(lighter, settings.volume_kev)), name_of(lighter)
    assert tube

    @cache
    def volume(log_mm: float) -> Floats:
        tried = tube.model_copy(update={"aluminium_mm": math.exp(log_mm)})
        whole = binned.volume(settings.model_copy(update={"spectrum": tried}))[0]
        return whole[..., slices // 4 : slices - slices // 4] / np.float32(known)

    usual = volume(math.log(USUAL_ALUMINIUM_MM))
    regions = UniformRegions.find(usual, binned.grid.radii_mm() <= binned.scanner.field_radius_mm)
    smooth = smoothed_slices(usual)
    is_alike = (regions.labels > 0) & (smooth > 1 / LIKENESS) & (smooth < LIKENESS)

    def excess(log_mm: float) -> float:
        return float(np.median(smoothed_slices(volume(log_mm))[is_alike])) - 1

    ends = math.log(THINNEST_MM), math.log(THICKEST_MM)
    if not is_alike.any() or excess(ends[0]) * excess(ends[1]) > 0:
        doubt = f"no uniform part reads as {name} with {THINNEST_MM:g} to {THICKEST_MM:g} mm of aluminium"
        if not is_quiet:
            warn(
                "The tube's filtration cannot be fitted, since %s. %g mm is assumed, so the values may be "
                "far off. Give scan.spectrum.aluminium_mm.",
                *(doubt, USUAL_ALUMINIUM_MM),
            )
        return Finding(USUAL_ALUMINIUM_MM, "default", doubt=doubt)
    fitted = float(scipy.optimize.brentq(excess, *ends, xtol=0.005))
    finding = Finding(float(f"{math.exp(fitted):.3g}"))
    if is_quiet:
        return finding
    log.info(
        "scan.spectrum.aluminium_mm is estimated as %g, if the object's commonest light matter is %s.",
        *(finding.value, name),
    )

    def shading(log_mm: float) -> float:
        return float(np.linalg.norm(regions.shading(volume(log_mm))))

    nearby = max(fitted - 2, ends[0]), min(fitted + 2, ends[1])
    flattest = float(scipy.optimize.minimize_scalar(shading, bounds=nearby, options={"xatol": 0.1}).x)
    is_rivalled = shading(fitted) > SEEMS_NEEDED * shading(flattest) and abs(excess(flattest)) > NEGLIGIBLE
    if is_rivalled or shading(fitted) > NEGLIGIBLE or finding.value > UNUSUAL_MM:
        warn(
            "The fitted filtration of %g mm is doubtful, and so are the values. Uniform parts vary by %.2f%% "
            "with it, and by %.2f%% at best. Either they are not %s, or the scan has scatter. Give "
            "scan.spectrum.aluminium_mm, and try scan.scatter: auto.",
            *(finding.value, 100 * shading(fitted), 100 * shading(flattest), name),
        )
    return finding
