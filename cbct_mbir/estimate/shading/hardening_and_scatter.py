"""Finds beam hardening and scatter from the object's uniform parts and the views' agreement."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings, ScatterScale
from cbct_mbir.correct.scatter import scatter_kernel
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.measure.verdict import CERTAIN, SEEMS_NEEDED, credence
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.estimate.shading.consistency import NEGLIGIBLE_BEND, Consistency
from cbct_mbir.estimate.shading.flattening import CLEARLY_FLAT, ShadingCorrection, ShadingEstimate
from cbct_mbir.estimate.shading.thin_bands import ShadingBands, ratio_cells
from cbct_mbir.physics.scatter import ScatterModel
from cbct_mbir.runtime.warnings import warn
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


def _listed(values: dict[str, Any], wanted: list[str], joint: str) -> str:
    return ", and ".join(f"scan.{key}{joint}{np.array(values[key]).tolist()}" for key in wanted)


def _corrected(sample: Sample, found: Calibration, values: dict[str, Any]) -> Scan:
    """The sample with these settings of hardening and scatter."""
    tried = found.with_findings({key: Finding(value) for key, value in values.items()})
    tried = replace(tried, scatter_scale=None)
    return sample.scan(with_scatter_scale(sample.scan(tried), tried) if tried.config.scan.scatter else tried)


def _share(fit: ShadingEstimate, plain: Scan, corrected: Scan, pixel_ratio: int) -> float:
    """The share of a flattening correction to apply. The views' agreement may support it, or refute it."""
    amount, error = Consistency(plain, pixel_ratio).amount_of(corrected)
    error = math.hypot(
        error, amount - min(max(amount, 0), 1)
    )  # beyond all and nothing, the model is at fault
    refuted = credence((1 / 2 - amount) / error)  # with under half, none beats all of it
    return credence(math.hypot(fit.lead, max(min(amount, 1) / error, 0))) * (1 - refuted)


def _from_consistency(plain: Scan, pixel_ratio: int, rival_share: float) -> dict[str, Any]:
    """The settings of the hardening that the views' agreement alone shows, if surer than its rival."""
    if (agreed := Consistency(plain, pixel_ratio).hardening()).share <= rival_share:
        return {}
    values = {"beam_hardening": agreed.accepted.coefficients, "beam_hardening_limit": agreed.accepted.limit}
    log.info("%s: the views agree better with it.", _listed(values, ["beam_hardening"], " is estimated as "))
    if agreed.withheld > NEGLIGIBLE_BEND:
        warn(
            "The views disagree as if the beam hardened, but other errors could feign that, so only %.0f%% "
            "of it is corrected. To apply it all, set scan.beam_hardening: %s.",
            *(100 * agreed.share, list(agreed.whole.coefficients)),
        )
    return values


def _log_flattening(fit: ShadingEstimate, share: float, wanted: list[str], *, is_insisted: bool) -> None:
    subjects = " or ".join(SUBJECTS[key] for key in wanted)
    if share:
        estimates = _listed(_as_settings(fit.scaled(share), wanted), wanted, " is estimated as ")
        log.info(
            "%s: uniform parts varied by %.1f%%, of which that removes %.1f%%.",
            estimates,
            100 * fit.shading[0],
            100 * fit.explained * share,
        )
    if (1 - share) * fit.explained > CLEARLY_FLAT and (is_insisted or fit.lead > SEEMS_NEEDED):
        warn(
            "Uniform parts vary by %.1f%%, as if by %s, but %s of that is corrected: %s. The finding is %.1f "
            "times its error, and counts in full from %g. To apply it anyway, set %s.",
            *(100 * fit.explained, subjects, f"only {share:.0%}" if share else "none"),
            fit.doubt if share >= credence(fit.lead) else "the views agree less well with it",
            *(fit.lead, CERTAIN, _listed(_as_settings(fit.scaled(1), wanted), wanted, ": ")),
        )
    elif not share and fit.shows_flat:
        log.info(
            "Uniform parts are flat within %.1f%%, so nothing is done about %s.",
            100 * fit.shading[0],
            subjects,
        )
    elif not share:
        log.info("Cannot tell %s: %s. Nothing is changed.", subjects, fit.doubt)


def find_shading(request: Request, sample: Sample, found: Calibration) -> Findings:
    """Estimate the beam hardening, the scatter and the scatter's width, if they are sought."""
    if not request.seeks_shading:
        return {}
    scan, wanted = sample.scan(found), [key for key in SUBJECTS if request.seeks(key)]
    insisted = [key for key in wanted if key in request.insisted]
    if len(set(scan.scanner.angles_deg)) < 2:
        if insisted:
            raise InputError(
                f"scan.{insisted[0]} cannot be found without a whole scan. Give a number instead of auto."
            )
        return {key: found.findings[key].untold("the views are all at one angle") for key in wanted}
    bands = ShadingBands.of(scan, has_air=sample.frames.correction.follows_air)
    fit = ShadingEstimate.of(bands, scan.config.scan.model_copy(update=dict.fromkeys(wanted, "auto")))

    def corrected(share: float) -> Scan:
        return _corrected(sample, found, _as_settings(fit.scaled(share), wanted))

    share = credence(fit.lead)
    if wanted and fit.lead > 1:
        share = _share(fit, corrected(0), corrected(1), sample.pixel_ratio)
    values, is_told = _as_settings(fit.scaled(share), wanted), share or fit.shows_flat
    if (
        share < 1
        and not fit.shows_flat
        and "beam_hardening" in wanted
        and (agreed := _from_consistency(corrected(0), sample.pixel_ratio, share))
    ):
        untold = {"scatter": found.findings["scatter"].untold(fit.doubt, fit)} if "scatter" in wanted else {}
        return untold | {key: Finding(value, evidence=fit) for key, value in agreed.items()}
    if wanted:
        _log_flattening(fit, share, wanted, is_insisted=bool(insisted))
    if not is_told:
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
        model = ScatterModel.within(kernel, cells, ratio, has_air=found.frames.follows_air)
        if scan.config.scan.lacks_scatter_width:  # record the default, for a stored config to repeat
            width = replace(found.findings["scatter_fwhm_mm"], value=kernel.fwhm_mm, source="estimated")
            found = found.with_findings({"scatter_fwhm_mm": width})
    else:  # `deblur` has taken it off
        model = ScatterModel.adding(kernel, cells, ratio)
    return replace(found, scatter_scale=ScatterScale(model.strength, model.level, model.air))
