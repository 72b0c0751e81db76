"""Beam hardening in an object of two materials, such as water and bone, with the spectrum known.

A voxel is the lighter material at up to its own density, a mix of the two, or the denser alone. The
correction has three steps, of which only the first needs to know where the denser material lies.

1. Each reading is changed to what it would be if the denser material hardened the beam as the lighter does,
   while it kept the contrast that it has at `effective_kev`.
2. The lighter material's `Hardening` makes those readings linear, inside whichever method reconstructs them.
3. In the volume, the denser material's contrast is converted from `effective_kev` to `reference_kev`.

Joseph and Spital (1978) go straight to one energy in step 1, so that any error in their map of the bone is
an error in the volume. The effective energy is the one at which step 1 changes least. So a coarse map serves,
the readings keep their noise and blur, and step 3 gives trabeculae their right contrast at any resolution.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.physics.spectrum import Spectrum
from cbct_mbir.runtime.arrays import Array, Doubles, Floats, as_floats
from cbct_mbir.runtime.threads import fill
from cbct_mbir.settings import ScanSettings
from cbct_mbir.settings.materials import attenuation_per_mm

# A share of the denser material counts from the first of these, and in full from the second. Less is noise,
# or tissue that is a little denser than water. The share is judged after smoothing over this many voxels.
FAINT_SHARES, SMOOTHING_VOXELS = (0.02, 0.05), 1.5
# The table of step 1 reaches this line integral, measured or true, in so many steps.
LONGEST, TABLE_STEPS = 10.0, 96


@dataclass(frozen=True)
class Mixture:
    """The two-material correction that a scan's settings describe."""

    settings: ScanSettings

    @classmethod
    def of(cls, settings: ScanSettings) -> Self | None:
        """The correction, if the settings have two materials and their effective energy."""
        return cls(settings) if len(settings.sorted_materials) == 2 and settings.effective_kev else None

    @cached_property
    def spectrum(self) -> Spectrum:
        """The beam."""
        assert self.settings.spectrum
        return Spectrum(self.settings.spectrum)

    def _at(self, kev: Array | float | None) -> tuple[Doubles, Doubles]:
        assert kev is not None
        lighter, denser = (attenuation_per_mm(each, kev) for each in self.settings.sorted_materials)
        return lighter, denser

    @cached_property
    def levels(self) -> tuple[float, float, float]:
        """The lighter material's attenuation, and the denser's before and after step 3, in 1/mm."""
        lighter, denser = map(float, self._at(self.settings.volume_kev))
        return lighter, lighter * float(np.divide(*self._at(self.settings.effective_kev)[::-1])), denser

    def shares(self, slices: Floats, axes: tuple[int, int]) -> Floats:
        """The denser material's share of each voxel of reconstructed slices, whose plane has these axes."""
        lighter, denser, _ = self.levels
        mixed = (slices - np.float32(lighter)) / np.float32(denser - lighter)
        low, high = FAINT_SHARES
        smooth = ndimage.gaussian_filter(mixed, SMOOTHING_VOXELS, axes=axes, mode="nearest")
        certainty = np.clip((smooth - low) / (high - low), 0, 1)
        return as_floats(certainty * np.maximum(np.minimum(mixed, slices / np.float32(denser)), 0))

    @cached_property
    def _table(self) -> Floats:
        """The logarithm of step 1's factor, as [measured line integral, the denser material's true one]."""
        spectrum, steps = self.spectrum, np.linspace(0, LONGEST, TABLE_STEPS + 1)
        (lighter, denser), (first, second, _) = self._at(spectrum.kev), self.levels
        # A coarse map may put more of it in a ray than the ray's reading allows.
        paths = np.minimum(steps / second, spectrum.thicknesses_mm(denser, steps)[:, None])
        rest = spectrum.thicknesses_mm(lighter, steps[:, None], paths[..., None] * denser)
        alike = Hardening.of(self.settings).measured(as_floats(first * rest + second * paths))
        table = steps[:, None] - alike
        return as_floats(table - table[:, :1])

    def factors(self, transmission: Floats, paths_mm: Floats) -> Floats:
        """Step 1: the factor on each reading, given its ray's path through the denser material."""
        measured = -np.log(np.maximum(transmission, np.float32(np.exp(-LONGEST))))
        down, across = (
            np.clip(values * np.float32(scale * TABLE_STEPS / LONGEST), 0, TABLE_STEPS - 0.001)
            for values, scale in ((measured, 1), (paths_mm, self.levels[1]))
        )
        row, column, table = np.floor(down), np.floor(across), self._table.ravel()
        corner, across = (row * (TABLE_STEPS + 1) + column).astype(np.intp), across - column
        near, far = (
            table[first:][corner] * (1 - across) + table[first + 1 :][corner] * across
            for first in (0, TABLE_STEPS + 1)
        )
        return as_floats(np.exp(near + (down - row) * (far - near)))

    def matching_kev(self, measured: Array, paths_mm: Array) -> float:
        """The energy at which the two materials' contrast is what these rays show of a small detail."""
        spectrum = self.spectrum
        lighter, denser = self._at(spectrum.kev)
        behind = paths_mm[:, None] * denser
        rest = spectrum.thicknesses_mm(lighter, measured, behind)
        hardened = spectrum.behind(behind + rest[:, None] * lighter)[1]
        contrast = np.average(hardened @ denser / (hardened @ lighter), weights=paths_mm + 1e-9 * measured)
        energies = np.geomspace(spectrum.kev.min(), spectrum.kev.max(), 256)
        nearest = np.abs(np.divide(*self._at(energies)[::-1]) - contrast).argmin()
        return float(f"{energies[nearest]:.3g}")


def at_reference(slices: Floats, settings: ScanSettings) -> Floats:
    """Step 3, in place, on reconstructed slices as [z, y, x]. Without two materials, it changes nothing."""
    if (mixture := Mixture.of(settings)) is None:
        return slices
    change = np.float32(mixture.levels[2] - mixture.levels[1])
    return fill(slices, lambda part: slices[part] + change * mixture.shares(slices[part], (1, 2)))


def from_reference(slices: Floats, settings: ScanSettings) -> Floats:
    """Undo step 3, on a copy of the slices. NaN stays where it is."""
    if (mixture := Mixture.of(settings)) is None:
        return slices
    at_output = Mixture(settings.model_copy(update={"effective_kev": settings.volume_kev}))
    shares = at_output.shares(np.nan_to_num(slices), (1, 2))
    return slices + np.float32(mixture.levels[1] - mixture.levels[2]) * shares
