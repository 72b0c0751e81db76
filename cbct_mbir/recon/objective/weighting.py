"""What a statistical weight W on line integrals offers, and the diagonal one. pwls.py has the paper's."""

from abc import ABC, abstractmethod
from typing import cast

import numpy as np

from cbct_mbir.runtime.arrays import Array, Doubles, Floats


class Weighting(ABC):
    """W for a few views, whose deblurred measurements y_db are given in photons. It never couples views."""

    @abstractmethod
    def apply(self, frames: Floats, photons: Floats, *, precisely: bool = False) -> Floats:
        """W times `frames`. The data themselves, which are weighted only once, ask for it `precisely`."""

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
