"""The interface of a statistical weight W on line integrals, and a diagonal W. The paper's is in pwls.py."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from cbct_mbir.runtime.arrays import Array, Doubles, Floats


class Weighting(ABC):
    """A weight W on the line integrals of a few views, given their deblurred photons y_db.

    It never couples views.
    """

    @abstractmethod
    def apply(self, frames: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        """W times `frames`. `precisely` asks for more accuracy, for the residual that is weighted once."""

    @abstractmethod
    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        """W's transfer function where y_db is at its mean, over that mean."""


class UncorrelatedWeighting(Weighting):
    """Equation 13, corrected: W = D{y^2 / (y + s^2)}, with s the readout noise."""

    def __init__(self, readout: float, mean: float) -> None:
        self.readout_variance, self.mean = readout**2, mean

    def apply(self, frames: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        return cast(Floats, frames * photons * (photons / (photons + self.readout_variance)))

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        return np.full((len(axial), len(transaxial)), self.mean / (self.mean + self.readout_variance))
