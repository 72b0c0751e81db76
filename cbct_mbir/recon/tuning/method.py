"""Chooses the method and the deblurring threshold that are safe for a scan."""

import logging
from collections.abc import Callable

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.deblur import thresholded_restoration
from cbct_mbir.recon.objective.pwls import thresholded_inverse
from cbct_mbir.recon.tuning.safety import HARMFUL_NOISE, HARMFUL_SHARE, Risk, noise_gains
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config
from cbct_mbir.settings.reconstruction import PAPER_THRESHOLD, THRESHOLD_METHODS, Method

log = logging.getLogger(__name__)

# Tried in turn. Above the last, ringing and blur cost more than the lower noise gains.
THRESHOLDS = (PAPER_THRESHOLD, 0.02, 0.03, 0.05, 0.1)


def _risk(sample: FrameSample, threshold: float) -> Risk:
    return Risk.of(sample, thresholded_restoration(sample.scan.blur, threshold))


def _worth_trying(table: Array) -> tuple[float, ...]:
    """The thresholds for a table of the blur: only the paper's, if even the highest would cut nothing."""
    return THRESHOLDS if np.abs(table).min() < THRESHOLDS[-1] else THRESHOLDS[:1]


def quiet_threshold(scanner: Scanner, blur: Blur, photons: Floats) -> float:
    """The threshold that `auto` would take by the noise alone, for a scan with these mean readings."""
    padding, faintest = PaddedFrame.around(scanner, blur.total), float(np.quantile(photons, HARMFUL_SHARE))
    for threshold in _worth_trying(table := padding.sample(blur.total)):
        quantum, readout = noise_gains(padding, thresholded_inverse(table, threshold), blur)
        if (
            quantum * faintest + readout * blur.system.readout_noise_photons**2
            <= (HARMFUL_NOISE * faintest) ** 2
        ):
            break
    return threshold


def _safest_threshold(sample: FrameSample) -> tuple[float, Risk]:
    """The lowest safe threshold and its risk. If none is safe, the highest that is worth trying."""
    scanner, blur = sample.scan.scanner, sample.scan.blur
    for threshold in _worth_trying(PaddedFrame.around(scanner, blur.total).sample(blur.total)):
        if (risk := _risk(sample, threshold)).is_safe:
            break
    return threshold, risk


def _method(scan: Scan, sample: Callable[[], FrameSample]) -> tuple[Method, str]:
    settings, threshold = scan.config.reconstruction, scan.config.deblur.cutoff
    if scan.config.deblur.method == "wiener":
        return "wiener-fdk", "deblur.method is wiener"
    if scan.deblurred:
        return "correlated", "the scan is already deblurred"
    if settings.solver == "nested-cg":
        return "correlated", "nested-cg is the paper's solver"
    if scan.system.anode and scan.blur.has_source:
        return "one-stage", "it alone follows the focal spot across the detector"
    if scan.system.extended_source and scan.blur.has_source:
        return "one-stage", "it alone follows the focal spot's blur by depth"
    if (risk := _risk(sample(), threshold)).is_safe:
        return (
            "correlated",
            f"deblurring at a threshold of {threshold:g} is safe" if scan.blur else "the log is safe",
        )
    return "one-stage", f"{'after deblurring, ' if scan.blur else ''}{risk.cause}"


def _threshold(sample: FrameSample) -> float:
    """The threshold for a method that deblurs, with a warning if the one that was given does harm."""
    given = sample.scan.config.deblur.threshold
    risk = _risk(sample, sample.scan.config.deblur.cutoff)
    if risk.is_safe:
        return sample.scan.config.deblur.cutoff
    safest, left = _safest_threshold(sample)
    if given == "auto":
        if safest > PAPER_THRESHOLD:
            log.info("deblur.threshold is %g: at the paper's %g, %s.", safest, PAPER_THRESHOLD, risk.cause)
        if not left.is_safe and safest > PAPER_THRESHOLD:
            log.info("Even so, %s. The one-stage method needs no deblurring.", left.cause)
        return safest
    if safest > given:
        warn(
            "After deblurring, %s, which gives streaks and too low an attenuation. Set deblur.threshold "
            "to %g or auto, or use reconstruction.method one-stage.",
            *(risk.cause, safest),
        )
    return given


def choose_threshold(scan: Scan) -> Scan:
    """Return the scan with a number chosen for `deblur.threshold`."""
    is_moot = scan.deblurred or not scan.blur
    threshold = scan.config.deblur.cutoff if is_moot else _threshold(FrameSample.take(scan))
    return scan.with_settings("deblur", threshold=threshold)


def with_auto_penalty(config: Config) -> Config:
    """The config as `--auto` takes it: with Huber's penalty, unless it asks for some other image."""
    settings = config.reconstruction
    is_open = settings.method == settings.penalty == "auto" and not settings.has_strength
    if is_open and settings.solver == "preconditioned" and config.deblur.method != "wiener":
        return config.updated("reconstruction", penalty="huber")
    return config


def choose_method(scan: Scan) -> Scan:
    """Return the scan with the method, its penalty and `deblur.threshold` chosen. Reads at most 48 views."""
    if scan.config.reconstruction.penalty == "auto":
        scan = scan.with_settings("reconstruction", penalty="quadratic")
    method, uses_wiener = scan.config.reconstruction.method, scan.config.deblur.method == "wiener"
    if method == "auto":
        method, reason = _method(scan, lambda: FrameSample.take(scan))
        log.info("reconstruction.method is %s: %s.", method, reason)
        scan = scan.with_settings("reconstruction", method=method)
        if scan.config.reconstruction.solver != "nested-cg":  # else the threshold has not been tried yet
            return scan.with_settings("deblur", threshold=scan.config.deblur.cutoff)
    if uses_wiener and method in ("correlated", "uncorrelated"):
        raise InputError(
            f"The {method} method weights frames that were deblurred with a threshold, so it does not go "
            "with deblur.method wiener. Use reconstruction.method wiener-fdk, or deblur.method threshold."
        )
    if uses_wiener and method == "deblurred-fdk":
        return scan.with_settings("reconstruction", method="wiener-fdk")
    return choose_threshold(scan) if method in THRESHOLD_METHODS else scan
