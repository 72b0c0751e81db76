"""The data term that fits the measurements themselves: no deblurring, no threshold and no log."""

import math
from typing import cast

import numpy as np
from scipy import ndimage

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.constants import FEWEST_PHOTONS
from cbct_mbir.physics.covariance import Covariance
from cbct_mbir.physics.filters import Filter, VaryingSpot
from cbct_mbir.physics.padding import PaddedFrame
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.objective.terms import DataTerm, Parabola
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Table
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.blocks import block_inner
from cbct_mbir.runtime.threads import fill

# With no readout noise given, K_Y is singular where the scintillator passes nothing. This share of the mean
# signal replaces the readout variance, which trusts the blur's transfer function down to 1%.
UNKNOWN_READOUT = 1e-4
READING_ROUNDING = 1e-6  # the relative error of a predicted reading, after float32 exp and two FFTs
LOWEST_EXPONENT = -10.0  # a trial step must not overflow


class MeasurementModel:
    """The one-stage method's blur S B and weight inv(S K_Y S), where S is the whitening filter.

    `mean_blur` gives B, `noise_blur` correlates the noise, and `mean` is the mean of y.
    """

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
        """S B times the frames."""
        return self.fixed_blur.forward(self.spot.forward(frames) if self.spot else frames)

    def adjoint(self, frames: Floats) -> Floats:
        """The transpose of `forward`."""
        blurred = self.fixed_blur.adjoint(frames)
        return self.spot.adjoint(blurred) if self.spot else blurred

    def weigh(self, frames: Floats, variance: Floats) -> Floats:
        """inv(S K_Y S) times the frames, where y has this `variance`."""
        if self.covariance.tolerance is None:
            return self.covariance.solve(frames, variance)
        return self.padding.crop(
            self.covariance.solve(self.padding.embed(frames), self.padding.extend(variance))
        )

    def response(self, axial: Doubles, transaxial: Doubles) -> Array:
        """The transfer function of B^T inv(K_Y) B where y is at its mean, times that mean."""
        noise = self.noise_blur.detector(axial, transaxial) ** 2 + self.readout_share
        return np.asarray(np.abs(self.mean_blur.total(axial, transaxial)) ** 2 / noise)


def estimate_variance(photons: Floats) -> Floats:
    """Estimate each reading's variance by smoothing: weights that follow the noise bias a low-dose fit."""
    return np.maximum(ndimage.gaussian_filter(photons, (0, 1, 1), mode="nearest", truncate=2), FEWEST_PHOTONS)


class OneStage(DataTerm):
    """The one-stage data term, r^T inv(K_Y) r / 2 with r = y - B (G exp(-l) + scatter).

    l is A x as a hardened beam measures it. K_Y is estimated from y, scatter included. The term may overwrite
    the arrays of `readings`.
    """

    def __init__(self, model: MeasurementModel, readings: Readings, ops: ArrayOps = HOST) -> None:
        self.model, self.ops, self.hardening = model, ops, readings.hardening
        self.air_photons = air_photons = np.float32(readings.air_photons)
        photons = readings.photons
        beam = readings.beam.with_arrays(ops.put)
        # G. Through `self`, it would be a cycle, which keeps the frames in memory during the next slab.
        self.air = Table(lambda part: air_photons * beam.of_views(part))

        def variance(part: slice) -> Floats:
            return estimate_variance(readings.total(part)) / readings.trusted(part) ** 2

        self.variance = ops.put(fill(np.empty_like(photons), variance))
        # Scatter is too smooth for B to change it, so it is subtracted from y once, beforehand.
        self.whitened = ops.put(photons)
        ops.map(
            lambda block, gain: model.whiten.forward(block * gain),
            self.whitened,
            Table(beam.of_views),
            out=self.whitened,
        )

    def _arriving(self, projections: Floats, air: Floats) -> Floats:
        """G exp(-l): the primary photons that would arrive without blur."""
        integrals = self.hardening.measured(projections)
        return air * np.exp(-np.maximum(integrals, np.float32(LOWEST_EXPONENT)))

    def _falling(self, projections: Floats, air: Floats) -> Floats:
        """Minus the derivative of `_arriving` with respect to A x."""
        if not self.hardening:
            return self._arriving(projections, air)
        integrals, slope = self.hardening.measured_with_slope(projections)
        return cast(Floats, air * slope * np.exp(-np.maximum(integrals, np.float32(LOWEST_EXPONENT))))

    def start(self, projections: Floats) -> None:
        # `residual` holds the weighted residual after `value_at`, and the gradient after `gradient`.
        self.projections, self.residual = projections, self.ops.zeros_like(projections)
        self.change: Floats | None = None
        self.value = self.value_at(0.0)
        # Near the minimum the cost changes by less than this, though the gradient still shows the way.
        self.rounding = READING_ROUNDING * math.sqrt(2 * float(self.air_photons) * max(self.value, 0))

    def gradient(self) -> Floats:
        def chain_rule(projections: Floats, air: Floats, residual: Floats) -> Floats:
            return self._falling(projections, air) * self.model.adjoint(residual)

        self.ops.map(chain_rule, self.projections, self.air, self.residual, out=self.residual)
        return self.residual

    def along(self, change: Floats) -> Parabola:
        """The term along this change of the projections, with the Gauss-Newton curvature."""

        def in_block(
            block: Floats, projections: Floats, air: Floats, variance: Floats, gradient: Floats
        ) -> list[float]:
            moved = self.model.forward(self._falling(projections, air) * block)
            return [block_inner(block, gradient), block_inner(moved, self.model.weigh(moved, variance))]

        self.change = change
        return Parabola(
            self.value,
            *self.ops.sums(in_block, change, self.projections, self.air, self.variance, self.residual),
        )

    def value_at(self, step: float) -> float:
        def in_block(
            projections: Floats,
            change: Floats,
            air: Floats,
            whitened: Floats,
            variance: Floats,
            weighted: Floats,
        ) -> list[float]:
            moved = projections + np.float32(step) * change if step else projections
            residual = whitened - self.model.forward(self._arriving(moved, air))
            weighted[...] = self.model.weigh(residual, variance)
            return [block_inner(residual, weighted)]

        change = self.projections if self.change is None else self.change  # unread at a step of zero
        operands = (self.projections, change, self.air, self.whitened, self.variance, self.residual)
        self.tried = self.ops.sums(in_block, *operands)[0] / 2
        return self.tried

    def accept(self, step: float) -> None:
        assert self.change is not None
        if step:
            self.ops.add_scaled(self.projections, step, self.change)
        self.value, self.change = self.tried if step else self.value_at(0.0), None
