"""A sample of whole frames, from which settings are chosen. It depends on neither the grid nor the ranks."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.physics.beam import Beam
from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.filters import Filter
from cbct_mbir.physics.noise_power import quantum_noise_power
from cbct_mbir.recon.analytic.shadow import longest_path
from cbct_mbir.recon.deblur import lowest_transmission
from cbct_mbir.recon.objective.noise_model import PhotonLevels
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.tuning.frame_noise import FrameNoise
from cbct_mbir.recon.tuning.frame_spectrum import FrameSpectrum
from cbct_mbir.recon.tuning.object_spectrum import ObjectSpectrum
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.chunks import stacked_views
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.threads import fill
from cbct_mbir.scan import Scan

# Views spread over the scan. Their spectra differ little, so large frames get fewer.
SAMPLE_VIEWS, FEWEST_SAMPLE_VIEWS, SAMPLE_PIXELS = 48, 4, 1 << 21
SHADOW_SHARE = 0.05  # a share of the longest path; a ray with less has missed the object
SMOOTHING_PIXELS = 5  # averaged along each axis, so that noise does not pass for a shadow


@dataclass(frozen=True)
class FrameSample:
    """A few measured frames, in photons, with the scan that they came from."""

    scan: Scan
    photons: Floats  # [view, row, column]

    @classmethod
    def take(cls, scan: Scan) -> Self:
        """Read at most 48 views, spread evenly over the scan.

        Deblurred frames are blurred again, which restores every frequency that the threshold kept.
        """
        scanner = scan.scanner
        count = min(
            max(SAMPLE_PIXELS // math.prod(scanner.shape), FEWEST_SAMPLE_VIEWS), SAMPLE_VIEWS, scanner.views
        )
        views = np.arange(count) * scanner.views // count
        frames = stacked_views(scan.transmission, views)
        if scan.deblurred:
            np.maximum(frames, lowest_transmission(scan), out=frames)
            blur = Filter.of(scanner, scan.blur.total)
            fill(frames, lambda part: blur.forward(frames[part]))
        sample = cls(scan, frames * np.float32(scan.air_photons))
        if scan.beam.is_even and not scan.scatter:
            return sample
        # Substitute an even beam with no scatter, at a level that gives the object's rays the same mean
        # noise.
        gain = np.broadcast_to(scan.beam.of_views(views), frames.shape)
        air_photons = scan.air_photons / float(np.mean(1 / gain[sample.shadow]))
        if scan.scatter:
            scatter = stacked_views(scan.scatter.of_views, views)
            scattered = replace(sample._readings, scatter=scatter * np.float32(scan.air_photons))
            air_photons *= PhotonLevels.measure(scattered, SINGLE_PROCESS).typical / sample.levels.typical
        stand_in = replace(scan, air_photons=air_photons, beam=Beam(), scatter=None)
        return cls(stand_in, frames * np.float32(air_photons))

    @property
    def _readings(self) -> Readings:
        return Readings(
            photons=self.photons, air_photons=self.scan.air_photons, hardening=self.scan.hardening
        )

    @cached_property
    def levels(self) -> PhotonLevels:
        """The mean and the typical signal."""
        return PhotonLevels.measure(self._readings, SINGLE_PROCESS)

    @cached_property
    def local_photons(self) -> Floats:
        """The signal around each pixel, with most of its noise averaged away."""
        smooth = ndimage.uniform_filter(self.photons, (1, SMOOTHING_PIXELS, SMOOTHING_PIXELS), mode="nearest")
        return as_floats(np.maximum(smooth, FEWEST_PHOTONS))

    @cached_property
    def shadow(self) -> Array:
        """A mask of the rays that cross the object; of all rays, if none stands out."""
        paths = np.log(self.scan.air_photons / self.local_photons)
        crossing = paths > SHADOW_SHARE * longest_path(paths)
        return np.asarray(crossing if crossing.any() else np.ones_like(crossing))

    @cached_property
    def noise(self) -> FrameNoise:
        """The quantum and readout noise, fitted to the frames."""
        return FrameNoise.of(self.scan, self.photons, self.levels.typical)

    @cached_property
    def spectrum(self) -> FrameSpectrum:
        """The frames' power spectrum."""
        return FrameSpectrum.of(self.scan, self.photons, self.local_photons, self.shadow, self.noise)

    @cached_property
    def detail(self) -> ObjectSpectrum:
        """The object's spectrum, without noise or blur."""
        return ObjectSpectrum.of(self.spectrum, self.scan.scanner.pixel_mm[1])

    def noise_power(self, axial: Doubles, transaxial: Doubles) -> Doubles:
        """The noise power spectrum of a typical ray's reading, divided by its photons, at the detector."""
        quantum = quantum_noise_power(self.scan.blur, self.scan.scanner.pixel_mm, axial, transaxial)
        return self.noise.quantum_scale * quantum + self.noise.readout_variance / self.levels.typical

    @property
    def object_volume(self) -> float:
        """The volume of a body with round slices that casts these shadows, in mm^3 (mm^2 for a fan beam)."""
        scanner = self.scan.scanner
        height, width = scanner.pixel_at_axis_mm
        areas = np.pi / 4 * (self.shadow.sum(axis=2) * width) ** 2
        return float(areas.sum(axis=1).mean()) * (1 if scanner.is_fan_beam else height)

    @property
    def mean_attenuation(self) -> float:
        """The mean attenuation of that body, in 1/mm."""
        scanner = self.scan.scanner
        height, width = scanner.pixel_at_axis_mm
        paths = np.log(self.scan.air_photons / self.local_photons) * self.shadow
        mass = float(paths.sum(dtype=float)) / len(paths) * width * (1 if scanner.is_fan_beam else height)
        return mass / self.object_volume
