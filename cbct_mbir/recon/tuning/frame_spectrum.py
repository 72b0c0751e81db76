"""The power spectrum of a scan's frames, and how much of it is noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbct_mbir.physics.noise_power import quantum_noise_power
from cbct_mbir.recon.tuning.frame_noise import FEWEST_ROWS, FrameNoise, cosine_frequencies, cosine_power
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.scan import Scan

# Below this percentile of the shadow's photons, the log is continued as a straight line. A solve gives such
# rays little weight, and a metal pin would otherwise hold more detail than all the rest of the object.
DARK_PERCENTILE = 15


@dataclass(frozen=True, kw_only=True)
class FrameSpectrum:
    """The cosine transform of the line integrals, squared and averaged over views, as [axial, transaxial]."""

    axial: Doubles  # in 1/mm, at the detector
    transaxial: Doubles
    power: Doubles
    noise: Doubles  # the part of it that is noise
    transfer: Doubles  # the factor by which blur and aperture scaled the object's amplitude

    @classmethod
    def of(cls, scan: Scan, photons: Floats, local_photons: Floats, shadow: Array, noise: FrameNoise) -> Self:
        """Measure the spectrum. A cosine transform mirrors the frame, so truncation adds no false edge."""
        (axial, transaxial), pitch = cosine_frequencies(scan), scan.scanner.pixel_mm
        dark = float(np.percentile(local_photons[shadow], DARK_PERCENTILE))
        power = cosine_power(-np.log(np.maximum(photons, dark)) - np.minimum(photons / dark, 1))
        slope2 = np.maximum(local_photons, dark).astype(float) ** -2
        quantum = quantum_noise_power(scan.blur, pitch, axial, transaxial) * np.mean(local_photons * slope2)
        expected = noise.quantum_scale * quantum + noise.readout_variance * slope2.mean()
        if len(axial) < FEWEST_ROWS:
            axial, power, expected = axial[:1], power * len(axial), expected.sum(axis=0, keepdims=True)
        aperture = np.outer(np.sinc(axial * pitch[0]), np.sinc(transaxial * pitch[1]))
        transfer = np.abs(scan.blur.total(axial, transaxial)) * aperture
        return cls(axial=axial, transaxial=transaxial, power=power, noise=expected, transfer=transfer)
