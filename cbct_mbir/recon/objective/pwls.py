"""Data terms, as functions of the projections A x. They hold one rank's views."""

from abc import ABC, abstractmethod

import numpy as np

from cbct_mbir.recon.objective.penalties import Parabola
from cbct_mbir.recon.objective.weighting import Weighting
from cbct_mbir.runtime.array_ops import add_scaled, inner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import map_blocks


class DataTerm(ABC):
    """The solver calls `start`, then over and over `gradient`, `along`, `value_at` and `accept`."""

    @abstractmethod
    def start(self, projections: Floats) -> None:
        """Begin at these projections, taking over the array."""

    @abstractmethod
    def gradient(self) -> Floats:
        """With respect to the projections."""

    @abstractmethod
    def along(self, change: Floats) -> Parabola:
        """The term along this change of the projections, taking over the array."""

    @abstractmethod
    def value_at(self, step: float) -> float: ...

    @abstractmethod
    def accept(self, step: float) -> None:
        """Move by the step that `value_at` was last asked about, or by zero."""


class LeastSquares(DataTerm):
    """(A x - l)^T W (A x - l) / 2, with l = -log(y_db / G): the data term of equation 12."""

    def __init__(self, weighting: Weighting, photons: Floats, air_photons: float) -> None:
        self.weighting, self.photons, self.air_photons = weighting, photons, air_photons

    def start(self, projections: Floats) -> None:
        def work(part: slice) -> float:
            residual = projections[part] + np.log(self.photons[part] / np.float32(self.air_photons))
            projections[part] = self.weighting.apply_precisely(residual, self.photons[part])
            return inner(residual, projections[part])

        self.value = sum(map_blocks(work, projections.shape)) / 2
        self.weighted_residual = projections

    def gradient(self) -> Floats:
        return self.weighted_residual

    def along(self, change: Floats) -> Parabola:
        def work(part: slice) -> tuple[float, float]:
            weighted = self.weighting.apply(change[part], self.photons[part])
            products = inner(change[part], self.weighted_residual[part]), inner(change[part], weighted)
            change[part] = weighted
            return products

        slope, curvature = np.sum(map_blocks(work, change.shape), axis=0).tolist()
        self.weighted_change: Floats | None = change
        self.line = Parabola(self.value, slope, curvature)
        return self.line

    def value_at(self, step: float) -> float:
        return self.line.moved(step).value

    def accept(self, step: float) -> None:
        assert self.weighted_change is not None
        add_scaled(self.weighted_residual, step, self.weighted_change)
        self.value, self.weighted_change = self.value_at(step), None
