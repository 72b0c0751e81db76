"""The data term that fits the measurements themselves: no deblurring, no threshold and no log."""

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.covariance import Covariance
from cbct_mbir.physics.filters import Filter, VaryingSpot
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.penalties import Parabola
from cbct_mbir.recon.objective.pwls import DataTerm
from cbct_mbir.runtime.array_ops import add_scaled, fill, inner
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.threads import map_blocks

# With no readout noise given, K_Y is singular where the scintillator passes nothing. This much of the mean
# signal stands in for it, which trusts the blur model down to 1%.
UNKNOWN_READOUT = 1e-4
FEWEST_PHOTONS = 0.5
LOWEST_EXPONENT = -10.0  # a trial step must not overflow


class MeasurementModel:
    """S B and inv(S K_Y S), where `mean_blur` makes B and `noise_blur` correlates the noise."""

    def __init__(self, scanner: Scanner, mean_blur: Blur, noise_blur: Blur, mean: float) -> None:
        self.mean_blur, self.noise_blur = mean_blur, noise_blur
        self.padding = padding = PaddedFrame.around(scanner, (mean_blur or noise_blur).total)
        readout = noise_blur.system.readout_noise_photons
        floor = UNKNOWN_READOUT if noise_blur.has_detector else 0.0
        self.readout_share = readout**2 / mean or floor
        self.covariance = Covariance(padding, padding.sample(noise_blur.detector), readout, mean, floor)
        anode = mean_blur.system.anode
        self.spot = VaryingSpot(scanner, mean_blur, anode) if anode and mean_blur.has_source else None
        self.whiten = Filter(padding, self.covariance.whitener)
        self.band = (
            padding.sample(mean_blur.detector if self.spot else mean_blur.total) * self.covariance.whitener
        )
        self.fixed_blur = Filter(padding, self.band)

    def forward(self, frames: Floats) -> Floats:
        return self.fixed_blur.forward(self.spot.forward(frames) if self.spot else frames)

    def adjoint(self, frames: Floats) -> Floats:
        blurred = self.fixed_blur.adjoint(frames)
        return self.spot.adjoint(blurred) if self.spot else blurred

    def weigh(self, frames: Floats, variance: Floats) -> Floats:
        if self.covariance.tolerance is None:
            return self.covariance.solve(frames, variance)
        return self.padding.crop(
            self.covariance.solve(self.padding.embed(frames), self.padding.extend(variance))
        )

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        noise = self.noise_blur.detector(axial, transaxial) ** 2 + self.readout_share
        return np.asarray(np.abs(self.mean_blur.total(axial, transaxial)) ** 2 / noise)


def estimate_variance(photons: Floats) -> Floats:
    """Smoothed, since weights that follow the noise bias the fit where photons are few."""
    return np.maximum(ndimage.gaussian_filter(photons, (0, 1, 1), mode="nearest", truncate=2), FEWEST_PHOTONS)


class OneStage(DataTerm):
    """(y - B G exp(-A x))^T inv(K_Y) (y - B G exp(-A x)) / 2, with K_Y estimated from y."""

    def __init__(self, model: MeasurementModel, photons: Floats, air_photons: float) -> None:
        """It takes over `photons`."""
        self.model, self.air_photons = model, np.float32(air_photons)
        self.variance = fill(np.empty_like(photons), lambda part: estimate_variance(photons[part]))
        self.whitened = fill(photons, lambda part: model.whiten.forward(photons[part]))

    def _arriving(self, projections: Floats) -> Floats:
        return self.air_photons * np.exp(-np.maximum(projections, np.float32(LOWEST_EXPONENT)))

    def start(self, projections: Floats) -> None:
        self.projections, self.weighted_residual = projections, np.empty_like(projections)
        self.change: Floats | None = None
        self.value = self.value_at(0.0)

    def gradient(self) -> Floats:
        residual = self.weighted_residual
        return fill(
            residual, lambda part: self._arriving(self.projections[part]) * self.model.adjoint(residual[part])
        )

    def along(self, change: Floats) -> Parabola:
        """The curvature is Gauss and Newton's."""

        def work(part: slice) -> tuple[float, float]:
            moved = self.model.forward(self._arriving(self.projections[part]) * change[part])
            curvature = inner(moved, self.model.weigh(moved, self.variance[part]))
            return inner(change[part], self.weighted_residual[part]), curvature  # `gradient` has filled it

        self.change = change
        return Parabola(self.value, *np.sum(map_blocks(work, change.shape), axis=0).tolist())

    def value_at(self, step: float) -> float:
        def work(part: slice) -> float:
            projections = self.projections[part]
            if step and self.change is not None:
                projections = projections + np.float32(step) * self.change[part]
            residual = self.whitened[part] - self.model.forward(self._arriving(projections))
            self.weighted_residual[part] = self.model.weigh(residual, self.variance[part])
            return inner(residual, self.weighted_residual[part])

        self.tried = sum(map_blocks(work, self.projections.shape)) / 2
        return self.tried

    def accept(self, step: float) -> None:
        assert self.change is not None
        if step:
            add_scaled(self.projections, step, self.change)
        self.value, self.change = self.tried if step else self.value_at(0.0), None
