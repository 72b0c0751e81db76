"""What a data term fits, with all that decides how sure each reading is."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cbct_mbir.physics.beam import Beam
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.threads import fill


@dataclass(frozen=True, kw_only=True)
class Readings:
    """One rank's views, as [view, row, column]. The mean of y is B (G exp(-l) + scatter).

    Photons are counted as if the beam were even, at `air_photons`; `beam` has G over that. Each method gives
    its values for a block of the views.
    """

    photons: Floats  # less the scatter: y for the one-stage method, and for the others C'y, floored
    air_photons: float
    beam: Beam = field(default_factory=Beam)
    scatter: Floats | None = None
    hardening: Hardening = field(default_factory=Hardening)
    trust: Floats | None = None  # of each reading, as `Beam.trust` is of each pixel

    def total(self, part: slice) -> Floats:
        """All the photons that were counted, which set the noise."""
        counted = self.photons[part] if self.scatter is None else self.photons[part] + self.scatter[part]
        return counted if self.beam.is_even else counted * self.beam.of_views(part)

    def integrals(self, part: slice) -> Floats:
        """Equation 4, with the hardening undone. Only floored readings have them."""
        return self.hardening.corrected(-np.log(self.photons[part] / np.float32(self.air_photons)))

    def trusted(self, part: slice) -> Floats:
        """From 0 to 1, in a shape that broadcasts. Squared, it scales a reading's weight."""
        pixels = np.ones((1, 1), np.float32) if self.beam.trust is None else self.beam.trust
        return pixels if self.trust is None else pixels * self.trust[part]

    def sensitivity(self, part: slice) -> Floats:
        """How fast a reading falls with the line integral, over that reading. It is 1 in equation 5.

        Scatter is a part that does not fall, and a hardened beam falls more slowly.
        """
        primary = np.maximum(self.photons[part], np.float32(1e-9 * self.air_photons))
        share = (
            np.float32(1) if self.scatter is None else primary / (primary + np.maximum(self.scatter[part], 0))
        )
        slope = self.hardening.slope(np.log(np.float32(self.air_photons) / primary)) if self.hardening else 1
        return as_floats(share / slope)

    @property
    def is_ideal(self) -> bool:
        """Whether the sensitivity is 1 throughout."""
        return self.scatter is None and not self.hardening

    def weights(self) -> Floats:
        """About the inverse variance of each line integral, trust aside. It may be `photons` itself."""
        if self.is_ideal and self.beam.is_even:
            return self.photons
        return fill(np.empty_like(self.photons), lambda part: self.total(part) * self.sensitivity(part) ** 2)

    def trusted_weights(self) -> Floats:
        """The same, with the pixels' trust."""
        return self.weights() if self.beam.trust is None else self.weights() * self.beam.trust**2

    def extended(self, photons: Floats, padding: tuple[tuple[int, int], tuple[int, int]]) -> Self:
        """With these `photons` on a larger detector, over which all else is continued.

        Its new pixels are fully trusted, even beside a border that is not: at a fraction of the usual weight,
        they would hold their voxels loosely, and slow the solve.
        """
        trust = None if self.beam.trust is None else np.pad(self.beam.trust, padding, constant_values=1)
        beam = replace(self.beam, trust=None).with_maps(lambda pixels: np.pad(pixels, padding, "edge"))
        return replace(
            self,
            photons=photons,
            beam=replace(beam, trust=trust),
            scatter=None if self.scatter is None else np.pad(self.scatter, ((0, 0), *padding), "edge"),
        )
