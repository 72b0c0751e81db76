"""Self-tuning Wiener filters: one for the frames that FDK takes, and one for deblurred frames as output.

Both are conj(B) / (|B|^2 + N / S), where N is the noise's power and S the object's. For FDK, N / S is such
that the volume has the resolution of a quadratic solve with the same beta.
"""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.deblur import Restoration
from cbct_mbir.recon.objective.one_stage import UNKNOWN_READOUT
from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum
from cbct_mbir.recon.solve.regularization import choose_beta
from cbct_mbir.recon.solve.resolution import edge_width_mm
from cbct_mbir.recon.tuning.frame_noise import FrameNoise
from cbct_mbir.recon.tuning.prediction import Prediction
from cbct_mbir.recon.tuning.safety import HARMFUL_SHARE, Risk
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.recon.tuning.strength import best_beta, rounded
from cbct_mbir.runtime.arrays import Array, Doubles
from cbct_mbir.scan import Scan

log = logging.getLogger(__name__)

# The values of N / S at the highest frequency that `design_for_frames` tries.
STRENGTHS = np.geomspace(1e-8, 1e6, 113)
# The betas that `design_for_network` tries, as shares of wiener-fdk's. It takes the first whose noise is
# within a share of the object's mean attenuation.
NETWORK_SHARES, NETWORK_NOISE = np.geomspace(1e-3, 0.1, 13), 0.3


def _safely(sample: FrameSample, transfer: Transfer) -> Restoration:
    """Make a restoration that applies `transfer` before the log, where the blur acts, if that is safe.

    If sharpening would darken too many rays, as behind metal, it smooths before the log and sharpens after.
    """

    def reach(axial: Doubles, transaxial: Doubles) -> Array:
        return np.asarray(
            sample.scan.blur.total(axial, transaxial) * np.minimum(np.abs(transfer(axial, transaxial)), 1)
        )

    whole = Restoration(reach, lambda padding: padding.sample(transfer))
    if Risk.of(sample, whole).dropped <= HARMFUL_SHARE:
        return whole
    log.info("Some rays are too dark for sharpening before the log, so it is done after.")

    def sharpening(padding: PaddedFrame) -> Array:
        return np.asarray(np.maximum(np.abs(padding.sample(transfer)), 1))

    return Restoration(reach, lambda padding: padding.sample(transfer) / sharpening(padding), sharpening)


def fdk_filter(spectrum: DataSpectrum, blur: Blur, mean_photons: float, beta: float) -> Transfer:
    """The Wiener filter that gives FDK the resolution of a quadratic solve with this beta."""
    scanner, (dz, _, dx) = spectrum.scanner, spectrum.voxel_mm
    unblurred = replace(spectrum, response=lambda axial, across: np.ones((len(axial), len(across))))
    readout = blur.system.readout_noise_photons**2 / mean_photons or UNKNOWN_READOUT

    def transfer(axial: Doubles, transaxial: Doubles) -> Array:
        along_z, across = np.abs(axial) * scanner.magnification, np.abs(transaxial) * scanner.magnification
        data, rough = unblurred.curvatures(along_z, across)
        passed, noise = blur.total(axial, transaxial), blur.detector(axial, transaxial) ** 2 + readout
        wiener = data * passed.conj() / np.maximum(data * np.abs(passed) ** 2 + beta * rough * noise, 1e-300)
        # The pixel's aperture and FDK's linear interpolation are undone, and a voxel gets the mean over its
        # box.
        down, sideways = (
            np.sinc(np.minimum(frequency * voxel, 1)) / np.sinc(frequency * pixel) ** 3
            for frequency, voxel, pixel in zip(
                (along_z, across), (dz, dx), scanner.pixel_at_axis_mm, strict=True
            )
        )
        return np.asarray(wiener * np.outer(down, sideways))

    return transfer


def _fdk_filter(prediction: Prediction, beta: float) -> Transfer:
    return fdk_filter(prediction.spectrum, prediction.sample.scan.blur, prediction.sample.levels.mean, beta)


def _prediction(scan: Scan, voxel_mm: tuple[float, float, float]) -> Prediction:
    return Prediction(FrameSample.take(scan.with_settings("reconstruction", method="wiener-fdk")), voxel_mm)


def _filtered_variance(prediction: Prediction, beta: float) -> float:
    """A voxel's variance in FDK, after the Wiener filter for this beta."""
    return prediction.fdk_variance(_fdk_filter(prediction, beta)(*prediction.detector_frequencies))


@dataclass(frozen=True, kw_only=True)
class WienerDesign:
    """A Wiener filter for FDK, with its beta and the edge width that it gives."""

    restoration: Restoration
    beta: float
    resolution_mm: float


def design_for_fdk(scan: Scan, voxel_mm: tuple[float, float, float]) -> WienerDesign:
    """Design FDK's Wiener filter at the config's `beta` or `resolution_mm`, or else by a solve's rule."""
    prediction = _prediction(scan, voxel_mm)
    settings, spectrum = scan.config.reconstruction, prediction.spectrum
    if not settings.has_strength:
        beta, reason = best_beta(prediction, partial(_filtered_variance, prediction))
        log.info(
            "The Wiener filter's beta is %g, for edges %.3g mm wide: %s.",
            beta,
            edge_width_mm(spectrum, beta),
            reason,
        )
    else:
        beta = choose_beta(scan, spectrum)[1]
    return WienerDesign(
        restoration=_safely(prediction.sample, _fdk_filter(prediction, beta)),
        beta=beta,
        resolution_mm=edge_width_mm(spectrum, beta),
    )


@dataclass(frozen=True, kw_only=True)
class WeakFilter:
    """A Wiener filter that deblurs far into the noise, for a network to clean up after, and that noise."""

    restoration: Restoration
    beta: float
    noise_per_mm: float  # in its FDK
    frame_noise: FrameNoise


def design_for_network(
    scan: Scan, voxel_mm: tuple[float, float, float], beta: float | None = None
) -> WeakFilter:
    """Design the filter of the learned methods, at this beta or else as weak as the noise allows.

    The network restores no more than its input holds, but learns slowly from one that is mostly noise.
    """
    prediction = _prediction(scan, voxel_mm)
    variance = partial(_filtered_variance, prediction)
    if beta is None:
        betas = best_beta(prediction, variance)[0] * NETWORK_SHARES
        most = (NETWORK_NOISE * prediction.sample.mean_attenuation) ** 2
        beta = rounded(next((each for each in betas if variance(each) <= most), betas[-1]))
    return WeakFilter(
        restoration=_safely(prediction.sample, _fdk_filter(prediction, beta)),
        beta=beta,
        noise_per_mm=variance(beta) ** 0.5,
        frame_noise=prediction.sample.noise,
    )


def design_for_frames(scan: Scan) -> Restoration:
    """The filter that leaves the least error in each frame: the paper's restoration of a radiograph."""
    sample, pitch = FrameSample.take(scan), scan.scanner.pixel_mm
    frames, detail = sample.spectrum, sample.detail
    usual = max(sample.noise_power(ZERO, ZERO).item(), 1e-300)
    # The power of sharp borders falls as the cube of frequency along a line, and as its fourth power in a
    # plane.
    exponent = 3 if len(frames.axial) == 1 else 4

    def parts(axial: Doubles, transaxial: Doubles) -> tuple[Array, Doubles]:
        cycles = 2 * pitch[1] * np.hypot(axial[:, None], transaxial)
        noise = sample.noise_power(axial, transaxial) / usual + UNKNOWN_READOUT
        return scan.blur.total(axial, transaxial), cycles**exponent * noise

    def gain(passed: Array, ratio: Doubles, strength: float) -> Array:
        return np.asarray(passed.conj() / np.maximum(np.abs(passed) ** 2 + strength * ratio, 1e-300))

    # Noise is smooth in frequency, so a coarse table of it will do.
    down, across = (slice(None, None, len(axis) // 64 + 1) for axis in (frames.axial, frames.transaxial))
    noise = frames.noise[down, across] * frames.noise.size / frames.noise[down, across].size
    on_frame = parts(frames.axial[down], frames.transaxial[across])
    passed, ratio = map(np.diagonal, parts(detail.axial, detail.transaxial))
    energy = detail.energy * (np.sinc(detail.axial * pitch[0]) * np.sinc(detail.transaxial * pitch[1])) ** 2

    def error(strength: float) -> float:
        lost = np.abs(1 - gain(passed, ratio, strength) * passed) ** 2
        return float(np.sum(energy * lost) + np.sum(noise * np.abs(gain(*on_frame, strength)) ** 2))

    strength = min(STRENGTHS.tolist(), key=error)
    log.info("The Wiener filter is tuned to leave the least error in each frame.")
    return _safely(sample, lambda axial, transaxial: gain(*parts(axial, transaxial), strength))
