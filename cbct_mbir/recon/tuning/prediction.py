"""The noise and the error of a volume, predicted from spectra alone.

With A^T W A taken as a convolution D, a solve keeps H = D / (D + beta R) of each frequency. What it loses of
the object's spectrum is its bias, and its noise is the data's, weighted and passed through 1 / (D + beta R).
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cbct_mbir.recon.objective.noise_model import NoiseModel
from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum, roughness
from cbct_mbir.recon.solve.stopping import NoiseAt
from cbct_mbir.recon.tuning.sample import FrameSample
from cbct_mbir.runtime.arrays import Array, Doubles

FREQUENCY_STEPS = 48  # along each axis of an integral over a spectrum


def midpoints(highest: float, count: int = FREQUENCY_STEPS) -> Doubles:
    """The midpoints of `count` equal steps from zero to `highest`, for integrating over frequency."""
    return (np.arange(count) + 0.5) / count * highest


def _variance(data: Doubles, noise: Doubles, rough: Doubles, beta: float) -> float:
    curvature = data + beta * rough
    return float(np.mean(np.divide(noise, curvature**2, out=np.zeros_like(noise), where=curvature**2 > 0)))


@dataclass(frozen=True)
class Prediction:
    """Predicts noise and bias for the scan of `sample`, on voxels of this size. Variances are in 1/mm^2."""

    sample: FrameSample
    voxel_mm: tuple[float, float, float]

    @cached_property
    def spectrum(self) -> DataSpectrum:
        """D, the transfer function of A^T W A for the scan's method."""
        return NoiseModel(self.sample.scan, self.sample.levels).spectrum(self.voxel_mm)

    @cached_property
    def detector_frequencies(self) -> tuple[Doubles, Doubles]:
        """Axial and transaxial frequencies, spread evenly up to the detector's Nyquist frequency."""
        scanner = self.sample.scan.scanner
        down, across = (midpoints(0.5 / pitch) for pitch in scanner.pixel_mm)
        return ZERO if scanner.is_fan_beam else down, across

    def fdk_variance(self, gain: Array | float = 1.0) -> float:
        """A voxel's variance in ramp FDK, after a filter with this `gain` at the `detector_frequencies`."""
        scanner, (axial, transaxial) = self.sample.scan.scanner, self.detector_frequencies
        down, across = axial * scanner.pixel_mm[0], transaxial * scanner.pixel_mm[1]
        # What linear interpolation keeps of each frequency's power, on average over where it falls between
        # pixels.
        kept = np.outer(2 + np.cos(2 * np.pi * down), 2 + np.cos(2 * np.pi * across)) / 9
        power = np.mean(self.sample.noise_power(axial, transaxial) * np.abs(gain) ** 2 * kept * across**2)
        return float(
            np.pi**2
            * power
            / (scanner.views_per_voxel * self.sample.levels.weight * scanner.pixel_at_axis_mm[1] ** 2)
        )

    @cached_property
    def _on_grid(self) -> tuple[Doubles, Doubles, Doubles]:
        """D, the spectrum of the gradient's noise, and R, at frequencies spread evenly over the grid's."""
        spectrum, scan = self.spectrum, self.sample.scan
        fz, fy, fx = (midpoints(0.5 / size) for size in self.voxel_mm)
        fz = ZERO if scan.scanner.is_fan_beam else fz

        def gradient_noise(axial: Doubles, transaxial: Doubles) -> Array:
            # W^2 times the noise of the line integrals, which deblurring has divided by B.
            passed = np.maximum(np.abs(scan.blur.total(axial, transaxial)) ** 2, 1e-30)
            return np.asarray(
                spectrum.response(axial, transaxial) ** 2
                * self.sample.noise_power(axial, transaxial)
                / passed
            )

        # White noise that deblurring has raised, such as rounding's, is strongest along the diagonals.
        data, noise = (s.volume(fz, fy, fx) for s in (spectrum, replace(spectrum, response=gradient_noise)))
        dz, dy, dx = self.voxel_mm
        return data, noise, roughness(fy, dy)[:, None, None] + roughness(fx, dx)[:, None] + roughness(fz, dz)

    def solve_variance(self, beta: float) -> float:
        """A voxel's variance in a solve with the quadratic penalty."""
        return _variance(*self._on_grid, beta)

    def noise_curve(self) -> NoiseAt:
        """A function from beta to a voxel's noise, for the stopping rule. It holds no frames in memory.

        Under a weak penalty, noise appears only as the solve converges. So it is capped at FDK's.
        """
        (data, noise, rough), most = self._on_grid, self.fdk_variance()
        return lambda beta: math.sqrt(min(_variance(data, noise, rough, beta), most))

    def step_noise(self, beta: float) -> float:
        """The standard deviation of the difference between neighbouring voxels, in a quadratic solve."""
        data, noise, rough = self._on_grid
        axes = 2 if self.sample.scan.scanner.is_fan_beam else 3
        return math.sqrt(float(np.mean(noise * rough / (data + beta * rough) ** 2)) / axes)

    def squared_bias(self, beta: float) -> float:
        """The mean square, over the object, of the detail that a strength of `beta` smooths away."""
        scanner = self.sample.scan.scanner
        weights, data, rough = self._detail_cells
        lost = np.divide(beta * rough, data + beta * rough, out=np.ones_like(data), where=data > 0)
        height, width = scanner.pixel_at_axis_mm
        area = width * (1 if scanner.is_fan_beam else height)
        return float(area * np.sum(weights * lost**2) / self.sample.object_volume)

    @cached_property
    def _detail_cells(self) -> tuple[Doubles, Doubles, Doubles]:
        """The volume's energy, D and R, in each cell of the object's spectrum that the grid can represent."""
        magnification, (dz, _, dx) = self.sample.scan.scanner.magnification, self.voxel_mm
        along_z, across = (
            self.sample.detail.axial * magnification,
            self.sample.detail.transaxial * magnification,
        )
        held = (along_z * dz <= 0.5) & (across * dx <= 0.5)
        along_z, across = along_z[held], across[held]
        # By the Fourier slice theorem, each frequency of a projection stands for half a ring of the volume's.
        energy = (
            np.pi
            * across
            * self.sample.detail.energy[held]
            * self.sample.levels.slope**2
            * (np.sinc(along_z * dz) * np.sinc(across * dx)) ** 2
        )
        data, rough = map(np.diagonal, self.spectrum.curvatures(along_z, across))
        return energy, data, rough
