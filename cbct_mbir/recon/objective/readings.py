"""The readings that a data term fits, with everything that sets their weights."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from cbct_mbir.physics.beam import Beam
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.runtime.arrays import Floats, as_floats
from cbct_mbir.runtime.threads import fill


@dataclass(frozen=True, kw_only=True)
class Readings:
    """One rank's readings, as [view, row, column]. The mean of y is B (G exp(-l) + scatter).

    Photons are scaled as if the beam were even, with `air_photons` in air; `beam` holds G over that level. A
    method that takes `part` gives its values for that slice of the views.
    """

    photons: Floats  # less the scatter: y for the one-stage method, and for the others C'y, floored
    air_photons: float
    beam: Beam = field(default_factory=Beam)
    scatter: Floats | None = None
    hardening: Hardening = field(default_factory=Hardening)
    trust: Floats | None = None  # for each reading, what `Beam.trust` is for each pixel

    def total(self, part: slice) -> Floats:
        """All the photons that were counted, which set the noise."""
        counted = self.photons[part] if self.scatter is None else self.photons[part] + self.scatter[part]
        return counted if self.beam.is_even else counted * self.beam.of_views(part)

    def integrals(self, part: slice) -> Floats:
        """The line integrals of equation 4, corrected for hardening. `photons` must have been floored."""
        return self.hardening.corrected(-np.log(self.photons[part] / np.float32(self.air_photons)))

    def trusted(self, part: slice) -> Floats:
        """Each reading's trust, from 0 to 1, in a shape that broadcasts. Its square scales the weight."""
        pixels = np.ones((1, 1), np.float32) if self.beam.trust is None else self.beam.trust
        return pixels if self.trust is None else pixels * self.trust[part]

    def sensitivity(self, part: slice) -> Floats:
        """The relative fall of a reading for a unit rise of its line integral. Equation 5 takes it as 1.

        It is lower with scatter, which does not fall, and with a hardened beam, which falls more slowly.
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
        """The approximate inverse variance of each line integral, without trust. May be `photons` itself."""
        if self.is_ideal and self.beam.is_even:
            return self.photons
        return fill(np.empty_like(self.photons), lambda part: self.total(part) * self.sensitivity(part) ** 2)

    def trusted_weights(self) -> Floats:
        """The `weights`, scaled by the squared trust of each detector pixel (not that of each reading)."""
        return self.weights() if self.beam.trust is None else self.weights() * self.beam.trust**2

    def extended(self, photons: Floats, padding: tuple[tuple[int, int], tuple[int, int]]) -> Self:
        """The readings on a padded detector, with these `photons`. Beam and scatter repeat their edges.

        The new pixels are fully trusted, even beside a border that is not: with a fraction of the usual
        weight, they would constrain their voxels weakly, and slow the solve.
        """
        trust = None if self.beam.trust is None else np.pad(self.beam.trust, padding, constant_values=1)
        beam = replace(self.beam, trust=None).with_maps(lambda pixels: np.pad(pixels, padding, "edge"))
        return replace(
            self,
            photons=photons,
            beam=replace(beam, trust=trust),
            scatter=None if self.scatter is None else np.pad(self.scatter, ((0, 0), *padding), "edge"),
        )
