"""Finds beam hardening and scatter by flattening the object's uniform parts, and scales the scatter."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings, ScatterScale
from cbct_mbir.correct.scatter import scatter_kernel
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.estimate.shading.flattening import ShadingCorrection, ShadingEstimate
from cbct_mbir.estimate.shading.thin_bands import ShadingBands, ratio_cells
from cbct_mbir.physics.scatter import ScatterModel
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

SUBJECTS = {"beam_hardening": "the beam's hardening", "scatter": "the scatter"}


def _as_settings(found: ShadingCorrection, wanted: list[str]) -> dict[str, Any]:
    settings: dict[str, Any] = {"scatter_fwhm_mm": found.scatter_fwhm_mm if found.scatter else None}
    if "beam_hardening" in wanted:
        settings |= {
            "beam_hardening": found.hardening.coefficients,
            "beam_hardening_limit": found.hardening.limit,
        }
    return settings | ({"scatter": found.scatter} if "scatter" in wanted else {})


def _log_estimate(found: ShadingEstimate, values: dict[str, Any], wanted: list[str]) -> None:
    subjects = " or ".join(SUBJECTS[key] for key in wanted)
    if found.correction is None:
        log.info("Cannot tell %s: %s. Nothing is changed.", subjects, found.doubt)
        return
    before, after = (100 * share for share in found.shading)
    if after < before:
        estimates = ", and ".join(
            f"scan.{key} is estimated as {np.array(values[key]).tolist()}" for key in wanted
        )
        log.info("%s: uniform parts varied by %.1f%%, and now by %.1f%%.", estimates, before, after)
    else:
        log.info("Uniform parts are flat within %.1f%%, so nothing is done about %s.", before, subjects)


def find_shading(request: Request, sample: Sample, found: Calibration) -> Findings:
    """Estimate the beam hardening, the scatter and the scatter's width, if they are sought."""
    if not request.seeks_shading:
        return {}
    scan, wanted = sample.scan(found), [key for key in SUBJECTS if request.seeks(key)]
    if len(set(scan.scanner.angles_deg)) < 2:
        if insisted := [key for key in wanted if key in request.insisted]:
            raise InputError(
                f"scan.{insisted[0]} cannot be found without a whole scan. Give a number instead of auto."
            )
        return {key: found.findings[key].untold("the views are all at one angle") for key in wanted}
    bands = ShadingBands.of(scan, has_air=sample.frames.correction.follows_air)
    fit = ShadingEstimate.of(bands, scan.config.scan.model_copy(update=dict.fromkeys(wanted, "auto")))
    values = _as_settings(fit.correction, wanted) if fit.correction else {}
    if wanted:
        _log_estimate(fit, values, wanted)
    if not fit.correction:
        return {key: found.findings[key].untold(fit.doubt, fit) for key in wanted or ["scatter_fwhm_mm"]}
    return {
        key: Finding(value, evidence=fit)
        for key, value in values.items()
        if key in wanted or value != found.findings[key].value
    }


def with_scatter_scale(scan: Scan, found: Calibration) -> Calibration:
    """Add the `ScatterScale` to the calibration. No scale may have been applied to `scan` yet."""
    ratio, kernel = scan.config.scan.scatter, scatter_kernel(scan)
    assert isinstance(ratio, float)
    cells = ratio_cells(scan, kernel.cells)
    if found.frames:
        log.info("Scatter of %g of the primary, %g mm wide, is taken off.", ratio, kernel.fwhm_mm)
        model = ScatterModel.within(kernel, cells, ratio, has_air=found.frames.follows_air)
        if scan.config.scan.lacks_scatter_width:  # record the default, for a stored config to repeat
            width = replace(found.findings["scatter_fwhm_mm"], value=kernel.fwhm_mm, source="estimated")
            found = found.with_findings({"scatter_fwhm_mm": width})
    else:  # `deblur` has taken it off
        model = ScatterModel.adding(kernel, cells, ratio)
    return replace(found, scatter_scale=ScatterScale(model.strength, model.level, model.air))
