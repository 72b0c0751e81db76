"""An approximate inverse of A^T W A + beta R, applied by cosine transforms, which diagonalise R exactly."""

import numpy as np
from scipy import fft

from cbct_mbir import parallel
from cbct_mbir.arrays import Floats
from cbct_mbir.geometry import Grid
from cbct_mbir.recon.spectrum import DataSpectrum, roughness
from cbct_mbir.vectors import fill


class Preconditioner:
    def __init__(self, spectrum: DataSpectrum, grid: Grid, beta: float) -> None:
        fz, fy, fx = spectrum.cosine_frequencies(grid)
        dz, dy, dx = grid.voxel_mm
        self.axes = (0, 1) if grid.shape[0] == 1 else (0, 1, 2)
        radial2 = fy[:, None] ** 2 + fx**2 + spectrum.lowest_frequency**2
        cone = np.abs(spectrum.scanner.rows_mm).max() / spectrum.scanner.source_to_detector_mm
        import os
        self.cone2 = ((float(os.environ.get("CONE",0.5)) * cone * fz) ** 2).astype(np.float32)
        self.radial2 = radial2.astype(np.float32)[..., None]
        self.plane = (spectrum.plane(fy, fx) * np.sqrt(radial2)).astype(np.float32)[..., None]
        self.axial = spectrum.axial(fz).astype(np.float32)
        floor = 1e-5 * spectrum.scale * dx
        self.rough_plane = (beta * (roughness(fy, dy)[:, None] + roughness(fx, dx)) + floor).astype(np.float32)[..., None]
        self.rough_axial = (beta * roughness(fz, dz)).astype(np.float32)

    def _curvature(self, part: slice) -> Floats:
        data = self.plane[part] * self.axial / np.sqrt(self.radial2[part] + self.cone2)
        return data + self.rough_plane[part] + self.rough_axial

    def typical_curvature(self) -> float:
        return float(np.mean([self._curvature(slice(y, y + 1)).mean() for y in range(0, len(self.plane), 4)]))

    def apply(self, volume: Floats) -> Floats:
        """It overwrites its argument."""
        options = {"axes": self.axes, "norm": "ortho", "overwrite_x": True, "workers": parallel.threads()}
        spectrum = fft.dctn(volume, **options)
        fill(spectrum, lambda part: spectrum[part] / self._curvature(part))
        return fft.idctn(spectrum, **options)
