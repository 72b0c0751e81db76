"""G of the paper, where it is not one number: the photons of each view and pixel in air, over the usual."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats


@dataclass(frozen=True, kw_only=True)
class Beam:
    """Each part is None where it would be all ones."""

    output: Floats | None = None  # the tube's, in each view
    profile: Floats | None = None  # [row, column], as a bow-tie filter or the anode's heel shapes it
    trust: Floats | None = None  # [row, column], from 0 to 1. Squared, it scales a reading's weight.

    @property
    def is_even(self) -> bool:
        """Whether every reading had the same photons."""
        return self.output is None and self.profile is None

    def of_views(self, views: slice | Array) -> Floats:
        """G over its usual level, in a shape that broadcasts to [view, row, column]."""
        gain = np.ones((1, 1, 1), np.float32) if self.output is None else self.output[views, None, None]
        return gain if self.profile is None else gain * self.profile

    def select_views(self, views: slice | Array) -> Self:
        """For these views alone."""
        return replace(self, output=None if self.output is None else self.output[views])

    def with_arrays(self, change: Callable[[Floats], Floats]) -> Self:
        """With all its parts changed alike, such as by moving them to a GPU."""
        return replace(self.with_maps(change), output=None if self.output is None else change(self.output))

    def with_maps(self, change: Callable[[Floats], Floats]) -> Self:
        """With the profile and the trust cropped, padded or turned as the frames are."""
        profile, trust = (None if each is None else change(each) for each in (self.profile, self.trust))
        return replace(self, profile=profile, trust=trust)
