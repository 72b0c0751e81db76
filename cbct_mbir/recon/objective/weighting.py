"""The statistical weight W on line integrals. It never couples views."""

from abc import ABC, abstractmethod

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.covariance import Covariance, conjugate_gradients
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.runtime.arrays import Array, Doubles, Floats

TINY = 1e-12


def thresholded(table: Array, threshold: float) -> Array:
    """C of equation 7."""
    return np.where(np.abs(table) >= threshold, table, 0)


def thresholded_inverse(table: Array, threshold: float) -> Array:
    """C' of equation 6."""
    return np.divide(1, table, out=np.zeros_like(table), where=np.abs(table) >= threshold)


class Weighting(ABC):
    """W for a few views, whose deblurred measurements y_db are given in photons."""

    @abstractmethod
    def apply(self, frames: Floats, photons: Floats) -> Floats: ...

    def apply_precisely(self, frames: Floats, photons: Floats) -> Floats:
        """For the data themselves, which are weighted only once."""
        return self.apply(frames, photons)

    @abstractmethod
    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        """W's transfer function where y_db is at its mean, over that mean."""


class UncorrelatedWeighting(Weighting):
    """W = D{y^2 / (y + s^2)}."""

    def __init__(self, readout: float, mean: float) -> None:
        self.readout_variance, self.mean = readout**2, mean

    def apply(self, frames: Floats, photons: Floats) -> Floats:
        return frames * photons * (photons / (photons + self.readout_variance))

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        return np.full((len(axial), len(transaxial)), self.mean / (self.mean + self.readout_variance))


class CorrelatedWeighting(Weighting):
    """W = D{y} C^T inv(K_Y) C D{y} (equation 8), evaluated as D{y} H^T inv(S K_Y S) H D{y} with H = S C.

    Frames are padded with zeros. Repeating the edge pixels would give them, the least sure after
    deblurring, the most weight.
    """

    def __init__(self, scanner: Scanner, blur: Blur, threshold: float, mean: float) -> None:
        self.blur, self.threshold, self.mean = blur, threshold, mean
        self.padding = padding = PaddedFrame.around(scanner, blur.total)
        readout = blur.system.readout_noise_photons
        self.covariance = Covariance(padding, padding.sample(blur.detector), readout, mean, TINY)
        self.band = thresholded(padding.sample(blur.total), threshold) * self.covariance.whitener

    def _solve(self, padded: Floats, photons: Floats, precisely: bool) -> Floats:
        return self.covariance.solve(padded, photons)

    def _apply(self, frames: Floats, photons: Floats, precisely: bool) -> Floats:
        padding = self.padding
        blurred = padding.convolve(padding.embed(frames * photons), self.band)
        solved = self._solve(blurred, padding.extend(photons), precisely)
        return padding.crop(padding.convolve(solved, self.band.conj())) * photons

    def apply(self, frames: Floats, photons: Floats) -> Floats:
        return self._apply(frames, photons, precisely=False)

    def apply_precisely(self, frames: Floats, photons: Floats) -> Floats:
        return self._apply(frames, photons, precisely=True)

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        passed = np.abs(thresholded(self.blur.total(axial, transaxial), self.threshold)) ** 2
        readout = self.covariance.readout_variance / self.mean
        return np.asarray(passed / (self.blur.detector(axial, transaxial) ** 2 + readout + TINY))


class NestedCgWeighting(CorrelatedWeighting):
    """The same W by the paper's algorithm 1: plain CG on K_Y, a fixed number of steps."""

    PRECISE_FACTOR = 10  # the paper takes 1000 steps for the data and 100 thereafter

    def __init__(self, scanner: Scanner, blur: Blur, threshold: float, mean: float, steps: int) -> None:
        super().__init__(scanner, blur, threshold, mean)
        self.steps = steps
        self.band /= self.covariance.whitener
        self.covariance.use_whitener(np.ones_like(self.covariance.whitener))

    def _solve(self, padded: Floats, photons: Floats, precisely: bool) -> Floats:
        steps = self.steps * (self.PRECISE_FACTOR if precisely else 1)
        # As in the paper, it ends early only when the residual is zero, here to single precision.
        return conjugate_gradients(lambda v: self.covariance.apply(v, photons), padded, 1.0, steps, 1e-7)
