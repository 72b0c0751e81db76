"""Chooses beta: the least that keeps the noise within ramp FDK's, or more if that lowers the error."""

import logging
from collections.abc import Callable

import numpy as np

from cbct_mbir.recon.measurements import rows_for_method
from cbct_mbir.recon.solve.resolution import beta_for, beta_range, edge_width_mm, nominal_width_mm
from cbct_mbir.recon.solve.stopping import NoiseAt
from cbct_mbir.recon.tuning.prediction import Prediction
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

BETA_STEPS = 121  # over the twelve decades that are searched
# In voxels. The grid cannot represent a narrower edge, so a solve would only fit it with ripples.
NARROWEST_EDGE = 1.2
# In nominal edge widths. A plain object has its least error at more smoothing, but small features would go.
WIDEST_EDGE = 4.0
# Huber's threshold, in standard deviations of the noise between neighbours, and its beta over the quadratic
# penalty's. An isotropic gradient pools six steps, so noise seldom passes a lower threshold.
ISOTROPIC_STRENGTH, PER_AXIS_STRENGTH = (1.3, 3.0), (2.0, 1.5)


def rounded(value: float) -> float:
    """The value to three significant figures, as a chosen setting is stored."""
    return float(f"{value:.3g}")


def best_beta(prediction: Prediction, variance: Callable[[float], float]) -> tuple[float, str]:
    """Choose beta, and return it with the reason. `variance` predicts the method's noise at any beta."""
    spectrum = prediction.spectrum
    betas = np.exp(np.linspace(*beta_range(spectrum), BETA_STEPS))
    variances = np.array(list(map(variance, betas)))
    quieter = -np.log(np.maximum(np.append(variances, prediction.fdk_variance()), 1e-300))
    matched = float(np.exp(np.interp(quieter[-1], quieter[:-1], np.log(betas))))
    least_error = float(betas[np.argmin(variances + np.array(list(map(prediction.squared_bias, betas))))])
    widest = WIDEST_EDGE * nominal_width_mm(
        spectrum.scanner, spectrum.voxel_mm[2], prediction.sample.scan.blur
    )
    if edge_width_mm(spectrum, least_error) > widest:
        least_error = beta_for(spectrum, widest)
    narrowest = NARROWEST_EDGE * spectrum.voxel_mm[2]
    drawable = beta_for(spectrum, narrowest) if 1.03 * edge_width_mm(spectrum, betas[0]) < narrowest else 0.0
    beta, reason = max(
        (matched, "as sharp as it can be with no more noise than ramp FDK"),
        (least_error, "smoother than ramp FDK's noise calls for, since at this dose that lowers the error"),
        (drawable, "as sharp as these voxels can show"),
    )
    return rounded(beta), reason


def _with_strength(scan: Scan, prediction: Prediction) -> Scan:
    """The scan with a `beta`, and for Huber's penalty a threshold."""
    settings = scan.config.reconstruction
    beta, reason = best_beta(prediction, prediction.solve_variance)
    if not settings.keeps_edges:
        log.info(
            "reconstruction.beta is %g, for edges %.3g mm wide: %s.",
            beta,
            edge_width_mm(prediction.spectrum, beta),
            reason,
        )
        return scan.with_settings("reconstruction", beta=beta)
    deviations, stiffness = PER_AXIS_STRENGTH if settings.is_per_axis else ISOTROPIC_STRENGTH
    suited, stiffer = deviations * prediction.step_noise(beta), stiffness * beta
    if threshold := settings.huber_threshold_per_mm:
        # The pull on an edge is beta times the threshold, so a lower threshold needs a larger beta.
        beta = rounded(max(beta, stiffer * suited / threshold))
    else:
        beta, threshold = rounded(stiffer), rounded(max(suited, 1e-12))
    log.info(
        "reconstruction.beta is %g and huber_threshold_per_mm %g: enough to flatten noise between edges.",
        *(beta, threshold),
    )
    return scan.with_settings("reconstruction", beta=beta, huber_threshold_per_mm=threshold)


def tuned(scan: Scan, voxel_mm: tuple[float, float, float]) -> tuple[Scan, NoiseAt | None]:
    """Return the scan with a strength chosen, unless its config sets one, and the volume's noise curve.

    The curve is None unless the tolerance is to follow from the noise.
    """
    settings = scan.config.reconstruction
    needs_noise = settings.tolerance == "auto" and settings.solver == "preconditioned"
    if settings.has_strength and not needs_noise:
        return scan, None
    # The two-stage methods see only deblurred frames, so that `deblur` and then `reconstruct` choose alike.
    prediction = Prediction(FrameSample.take(rows_for_method(scan, slice(None))), voxel_mm)
    if not settings.has_strength:
        scan = _with_strength(scan, prediction)
    return scan, prediction.noise_curve() if needs_noise else None
