"""Approximates A^T W A + beta R as a convolution, for the preconditioner, first image and resolution.

For N views of weight w, A^T W A passes N w V / (pi |f| du dv) of frequency f, where V is the voxel's volume
and du, dv the pixel at the axis, times W's own response and the squared apertures of pixel and voxel.
"""

from dataclasses import dataclass, replace

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.blur import Transfer
from cbct_mbir.runtime.arrays import Array, Doubles

ZERO = np.zeros(1)
TABLE_SAMPLES = 2048  # points in the table of W's response, up to the detector's Nyquist frequency


def roughness(frequency: Doubles, voxel_mm: float) -> Doubles:
    """R's transfer function along one axis."""
    return np.asarray(4 * np.sin(np.pi * frequency * voxel_mm) ** 2)


@dataclass(frozen=True, kw_only=True)
class DataSpectrum:
    """The transfer function of A^T W A. Frequencies are in the object, in 1/mm."""

    scanner: Scanner
    voxel_mm: tuple[float, float, float]
    response: Transfer  # of W, at the detector
    photons: float  # along a typical ray through the object

    @property
    def scale(self) -> float:
        """The k for which A^T W A is k / |f| at a low frequency f."""
        return self.photons * self.scanner.ray_density(self.voxel_mm)

    @property
    def unit_beta(self) -> float:
        """The beta that would halve the grid's highest frequency, if there were no blur or aperture."""
        return self.scale * 2 * self.voxel_mm[2] / float(roughness(np.array(0.5), 1.0))

    @property
    def lowest_frequency(self) -> float:
        """The frequency at which 1 / |f| levels off, because rays have a finite length."""
        return 0.2 / self.scanner.field_radius_mm

    def _detected(self, frequency: Doubles, axis: int) -> Doubles:
        """W's response along one detector axis, with the pixel's aperture. Sampling folds the frequency."""
        pitch = self.scanner.pixel_at_axis_mm[axis]
        table = np.linspace(0, 0.5, TABLE_SAMPLES)
        at_detector = table / self.scanner.pixel_mm[axis]
        values = self.response(*((at_detector, ZERO) if axis == 0 else (ZERO, at_detector))).ravel()
        if axis == 0:  # the transaxial factor already holds the response at zero
            values = values / values[0]
        cycles = frequency * pitch
        return np.asarray(np.interp(np.abs(cycles - np.round(cycles)), table, values) * np.sinc(cycles) ** 2)

    def radial(self, frequency: Doubles) -> Doubles:
        """The transfer function at these transaxial frequencies, without the voxel's aperture."""
        return np.asarray(
            self.scale * self._detected(frequency, 1) / np.hypot(frequency, self.lowest_frequency)
        )

    def plane(self, along_y: Doubles, along_x: Doubles) -> Doubles:
        """The transaxial transfer function as [y, x], with the voxel's aperture and the nearest aliases."""
        _, dy, dx = self.voxel_mm
        total = np.zeros((len(along_y), len(along_x)))
        for fy in (along_y[:, None], along_y[:, None] - 1 / dy):
            for fx in (along_x, along_x - 1 / dx):
                total += self.radial(np.hypot(fy, fx)) * np.sinc(fy * dy) ** 2 * np.sinc(fx * dx) ** 2
        return total

    def axial(self, along_z: Doubles) -> Doubles:
        """The transfer function's factor along z, with the voxel's aperture and the nearest alias."""
        if self.scanner.is_fan_beam:
            return np.ones_like(along_z)
        dz = self.voxel_mm[0]
        return np.asarray(
            np.sum([self._detected(f, 0) * np.sinc(f * dz) ** 2 for f in (along_z, along_z - 1 / dz)], axis=0)
        )

    def volume(self, along_z: Doubles, along_y: Doubles, along_x: Doubles) -> Doubles:
        """The transfer function as [y, x, z], for a response that is not the product of its two axes."""
        if self.scanner.is_fan_beam:
            return self.plane(along_y, along_x)[..., None] * self.axial(along_z)
        dz, total = self.voxel_mm[0], np.zeros((len(along_y), len(along_x), len(along_z)))
        for frequencies in (along_z, along_z - 1 / dz):
            cycles = frequencies * self.scanner.pixel_at_axis_mm[0]
            folded = np.abs(cycles - np.round(cycles)) / self.scanner.pixel_mm[0]
            rows = self.response(folded, np.linspace(0, 0.5, TABLE_SAMPLES) / self.scanner.pixel_mm[1])
            apertures = (np.sinc(cycles) * np.sinc(frequencies * dz)) ** 2
            for index, row in enumerate(rows * apertures[:, None]):
                one = replace(self, response=lambda *_, row=row: row)
                total[..., index] += one.plane(along_y, along_x)
        return total

    def curvatures(self, along_z: Doubles, across: Doubles) -> tuple[Doubles, Doubles]:
        """The transfer functions of A^T W A and of R, each as [z, across]."""
        dz, _, dx = self.voxel_mm
        data = np.outer(self.axial(along_z), self.radial(across) * np.sinc(across * dx) ** 2)
        # Averaged over the directions in the plane, as a round edge sees it.
        rough = sum(roughness(across * c, dx) for c in (np.cos(np.pi / 8), np.sin(np.pi / 8)))
        return data, roughness(along_z, dz)[:, None] + rough

    def passed(self, beta: float, along_z: Doubles, across: Doubles) -> Array:
        """The share of each frequency that the penalised solution keeps, as [z, across]."""
        data, rough = self.curvatures(along_z, across)
        whole = data + beta * rough
        return np.divide(data, whole, out=np.zeros_like(data), where=whole > 0)

    def cosine_frequencies(self, grid: Grid) -> list[Doubles]:
        """The frequencies of the grid's DCT-II, along z, y and x."""
        return [
            np.arange(count) / (2 * count * size)
            for count, size in zip(grid.shape, grid.voxel_mm, strict=True)
        ]
