"""An uneven beam: the paper's G, the photons in air, for each view and pixel, relative to its usual level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats


@dataclass(frozen=True, kw_only=True)
class Beam:
    """The beam's variation over views and pixels, and each pixel's trust. None stands for all ones."""

    output: Floats | None = None  # the tube's relative output in each view
    profile: Floats | None = None  # [row, column], as a bow-tie filter or the anode's heel shapes it
    trust: Floats | None = None  # [row, column], from 0 to 1. Squared, it scales a reading's weight.

    @property
    def is_even(self) -> bool:
        """Whether the beam is the same in every view and pixel."""
        return self.output is None and self.profile is None

    def of_views(self, views: slice | Array) -> Floats:
        """G over its usual level, in a shape that broadcasts to [view, row, column]."""
        gain = np.ones((1, 1, 1), np.float32) if self.output is None else self.output[views, None, None]
        return gain if self.profile is None else gain * self.profile

    def select_views(self, views: slice | Array) -> Self:
        """The beam in these views alone."""
        return replace(self, output=None if self.output is None else self.output[views])

    def with_arrays(self, change: Callable[[Floats], Floats]) -> Self:
        """A copy with `change` applied to every array, such as to move them to a GPU."""
        return replace(self.with_maps(change), output=None if self.output is None else change(self.output))

    def with_maps(self, change: Callable[[Floats], Floats]) -> Self:
        """A copy with `change` applied to the profile and trust, to crop, pad or turn them like frames."""
        profile, trust = (None if each is None else change(each) for each in (self.profile, self.trust))
        return replace(self, profile=profile, trust=trust)
