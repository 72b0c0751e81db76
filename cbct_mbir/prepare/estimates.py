"""Settings that are left to the data: the gain, and the blurs of the detector and the source."""

import logging
from dataclasses import replace

import numpy as np

from cbct_mbir.calibration.noise import NoiseEstimate
from cbct_mbir.calibration.scout import Scout
from cbct_mbir.calibration.source_blur import SourceBlurEstimate
from cbct_mbir.physics.blur import Blur
from cbct_mbir.prepare.frames import FrameReader
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ALTERNATIVES, Config, SystemSettings

log = logging.getLogger(__name__)

NOISE_VIEWS, NOISE_PIXELS = 128, 1 << 23  # at most, in the sample for the gain
ASSUMED_AIR_PHOTONS = 1e5  # for data that are not in counts
WHITE_NOISE_PIXELS = 0.3  # a fitted blur that is narrower than this cannot be told from none
ALIGNMENT_KEYS = ("axis_column", "tilt_deg", "direction")
CORRECTION_KEYS = ("beam_hardening", "scatter", "suppress_rings")
SPOT_WIDTH_KEYS = ("source_blur_fwhm_mm", "focal_spot_fwhm_mm")


def left_to_the_data(config: Config) -> Config:
    """The config with `auto` for whatever it does not give of the alignment, the corrections and the blur."""
    unset = [key for key in ALIGNMENT_KEYS if key not in config.geometry.model_fields_set]
    unset += ["shifts_px"] * (config.geometry.shifts_px is None)
    blurs = [
        "focal_spot_fwhm_mm" if "focal_spot_fwhm_mm" in keys else keys[0]
        for section, keys in ALTERNATIVES
        if section == "system" and all(getattr(config.system, key) is None for key in keys)
    ]
    corrections = [key for key in CORRECTION_KEYS if getattr(config.scan, key) is None]
    aligned = config.updated("geometry", **dict.fromkeys(unset, "auto"))
    return aligned.updated("scan", **dict.fromkeys(corrections, "auto")).updated(
        "system", **dict.fromkeys(blurs, "auto")
    )


def noise_sample(frames: FrameReader, views: Array, *, thorough: bool = False) -> Floats:
    """Consecutive views, unbinned, in counts."""
    count = max(min(NOISE_VIEWS, NOISE_PIXELS // frames.stored(views[0]).size), 8) * (4 if thorough else 1)
    sample = np.stack(list(map(frames.counts, views[:count].tolist())))
    if frames.repairs.areas is not None:  # once filled, they have no noise of their own
        sample[:, frames.repairs.areas] = 0
    return sample


def resolve_gain(noise: NoiseEstimate | None, air_level: float, air_counts: float) -> float:
    """Photons a count. Air is at `air_level` in the frames that gave the noise, and that is `air_counts`."""
    if noise:
        gain = float(f"{noise.photons_per_count * air_level / air_counts:.4g}")
        log.info("system.photons_per_count is estimated as %g, from the noise in air.", gain)
        return gain
    gain = 1.0 if air_counts > 10 else ASSUMED_AIR_PHOTONS / air_counts
    log.info(
        "system.photons_per_count is not set, and there is too little noisy air to estimate it: taking %g.",
        gain,
    )
    return gain


def resolve_detector_blur(
    system: SystemSettings, noise: NoiseEstimate | None, pitch_mm: float
) -> SystemSettings:
    """Replaces an `auto`, from how the noise in air is correlated over stored pixels of this pitch."""
    if system.detector_blur_fwhm_mm != "auto":
        return system
    if system.detector_mtf:
        return system.model_copy(update={"detector_blur_fwhm_mm": None})
    width = 0.0
    if noise is None:
        log.info("Cannot tell the detector's blur: there is too little noisy air. None is taken.")
    else:
        pixels = noise.blur_fwhm_pixels[1]
        width = float(f"{pixels * pitch_mm:.3g}") if pixels >= WHITE_NOISE_PIXELS else 0.0
        log.info("system.detector_blur_fwhm_mm is estimated as %g, from the noise in air.", width)
    return system.model_copy(update={"detector_blur_fwhm_mm": width})


def resolve_source_blur(scan: Scan, ranks: Communicator) -> tuple[Scan, SourceBlurEstimate | None]:
    """Replaces an `auto`, from the object's edges. The spot is taken to be round."""
    key = next((key for key in SPOT_WIDTH_KEYS if getattr(scan.system, key) == "auto"), None)
    if key is None:
        return scan, None
    found, width, system = None, None, scan.system.model_copy(update={key: None})
    if not (system.focal_spot_mtf or system.focal_spot_image):
        blur, sinograms = Blur.of(system, scan.scanner), Scout.take(scan, ranks)
        found, width = ranks.from_root(lambda: SourceBlurEstimate.of(sinograms, blur)), 0.0
        if found.fwhm_mm:
            width = float(f"{found.fwhm_mm / (blur.spot_scale if key == 'focal_spot_fwhm_mm' else 1):.2g}")
            log.info(
                "system.%s is estimated as %g: the object's sharpest edges are %.3g mm wide in FDK, and the "
                "detector accounts for %.3g.",
                *(key, width, found.edge_mm, found.detector_edge_mm),
            )
        else:
            log.info("Cannot tell the focal spot: %s. None is taken.", found.doubt)
    settled = replace(scan, system=system.model_copy(update={key: width}))
    return settled.with_settings("system", **{key: width}), found
