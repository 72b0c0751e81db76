"""Finds the gain and the detector's blur, from the noise in the air of a scan's first views."""

import logging

import numpy as np

from cbct_mbir.calibration import Calibration, Finding, Findings
from cbct_mbir.correct.normalized import NormalizedFrames
from cbct_mbir.correct.reader import FrameReader
from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.estimate.blur.noise_in_air import NoiseEstimate, noise_from_scan
from cbct_mbir.estimate.request import Request
from cbct_mbir.estimate.sample import Sample
from cbct_mbir.runtime.arrays import Array, Floats, as_floats

log = logging.getLogger(__name__)

NOISE_VIEWS, NOISE_PIXELS = 128, 1 << 23  # the most views, and pixels in all, used to measure noise
ASSUMED_AIR_PHOTONS = 1e5  # assumed in air, for data that are not in counts
WHITE_NOISE_PIXELS = 0.3  # a fitted blur that is narrower than this cannot be told from none
NO_AIR = "there is too little noisy air"


def successive_views(frames: FrameReader, views: Array, *, thorough: bool = False) -> Floats:
    """The first of these views in counts, unbinned, since binning would hide how the noise is correlated."""
    count = max(min(NOISE_VIEWS, NOISE_PIXELS // frames.selection.pixels_read), 8) * (4 if thorough else 1)
    stack = np.stack(list(map(frames.counts, views[:count].tolist())))
    if frames.blind_areas is not None:  # once filled, they have no noise of their own
        stack[:, frames.blind_areas] = 0
    return stack


def _noise(frames: NormalizedFrames, pitch_mm: tuple[float, float]) -> NoiseEstimate | None:
    """Fit the noise in the unbinned frames' air, scaled to the usual air level. `pitch_mm` is their pitch."""
    correction, profile = frames.correction, frames.beam_profile
    stack, level = successive_views(frames.reader, correction.views), np.float32(correction.air_level)
    drift = as_floats(correction.drift[: len(stack), None, None])
    if profile is not None or np.ptp(drift) > 0:
        # Where the beam is dimmer, corrected readings are noisier by the root of that.
        stack = level + (stack / drift - level) * np.sqrt(drift * (1 if profile is None else profile))
    return noise_from_scan(stack, float(level), aspect=pitch_mm[0] / pitch_mm[1])


def _detector_blur(noise: NoiseEstimate | None, pitch_mm: float) -> Finding:
    if noise is None:
        log.info("Cannot tell the detector's blur: %s. None is taken.", NO_AIR)
        return Finding(0.0, "default", doubt=NO_AIR)
    pixels = noise.blur_fwhm_pixels[1]
    width = float(f"{pixels * pitch_mm:.3g}") if pixels >= WHITE_NOISE_PIXELS else 0.0
    log.info("system.detector_blur_fwhm_mm is estimated as %g, from the noise in air.", width)
    return Finding(width, evidence=noise)


def _gain(noise: NoiseEstimate | None, air_level: float, air_counts: float) -> Finding:
    """The gain, in photons per count. A reading of `air_level` in these frames is `air_counts` counts."""
    if noise:
        gain = float(f"{noise.photons_per_count * air_level / air_counts:.4g}")
        log.info("system.photons_per_count is estimated as %g, from the noise in air.", gain)
        return Finding(gain, uncertainty=gain * noise.gain_error, evidence=noise)
    gain = 1.0 if air_counts > 10 else ASSUMED_AIR_PHOTONS / air_counts
    log.info("system.photons_per_count is not set, and %s to estimate it: taking %g.", NO_AIR, gain)
    return Finding(gain, "default", doubt=NO_AIR)


def find_gain_and_blur(request: Request, sample: Sample, found: Calibration) -> Findings:
    """Estimate `photons_per_count` and `detector_blur_fwhm_mm`, if they are sought."""
    if not request.seeks("photons_per_count", "detector_blur_fwhm_mm"):
        return {}
    pitch, findings = stored_scanner(request.raw, found.config).pixel_mm, {}
    noise = _noise(sample.full, pitch)
    if request.seeks("detector_blur_fwhm_mm"):
        findings["detector_blur_fwhm_mm"] = _detector_blur(noise, pitch[1])
    if request.seeks("photons_per_count"):
        air_counts = found.findings["air_level"].value
        findings["photons_per_count"] = _gain(noise, sample.full.correction.air_level, air_counts)
    return findings
