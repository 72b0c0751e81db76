"""What an observer is to tell, as the spectrum of the difference between the two cases."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cbct_mbir.runtime.arrays import Doubles

BAR_LENGTH = 5  # in bar widths, along y and z, as on the USAF chart


@dataclass(frozen=True, kw_only=True)
class DetectionTask:
    """A sphere of this diameter against nothing, or two bars of this width against one that spans both.

    The bars lie side by side along x, a width apart. The single bar has the same total attenuation.
    """

    kind: str  # one of `DETECTION_TASKS`
    size_mm: float
    contrast_per_mm: float

    def spectrum(self, frequencies: Doubles, *, is_flat: bool) -> Doubles:
        """The Fourier transform at frequencies [(z, y, x), ...]. If `is_flat`, that of the middle slice."""
        size, (fz, fy, fx) = self.size_mm, frequencies * self.size_mm
        if self.kind == "line-pair":
            across = 2 * (np.cos(2 * np.pi * fx) * np.sinc(fx) - np.sinc(3 * fx))
            along_y, along_z = (BAR_LENGTH * size * np.sinc(BAR_LENGTH * each) for each in (fy, fz))
            return np.asarray(self.contrast_per_mm * size * across * along_y * (1 if is_flat else along_z))
        phase = np.pi * np.sqrt(fz**2 + fy**2 + fx**2) + 1e-4
        shape = (
            special.j1(phase) / phase
            if is_flat
            else size * (np.sinc(phase / np.pi) - np.cos(phase)) / phase**2
        )
        return np.asarray(self.contrast_per_mm * np.pi / 2 * size**2 * shape)
