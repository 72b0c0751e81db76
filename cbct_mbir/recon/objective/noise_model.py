"""The noise model of one job: its data term, and what that implies for resolution."""

from dataclasses import dataclass

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur, Transfer
from cbct_mbir.physics.covariance import Covariance
from cbct_mbir.recon.deblur import blur_of
from cbct_mbir.recon.objective.one_stage import MeasurementModel, OneStage, estimate_variance
from cbct_mbir.recon.objective.pwls import DataTerm, LeastSquares
from cbct_mbir.recon.objective.weighting import (
    CorrelatedWeighting,
    NestedCgWeighting,
    UncorrelatedWeighting,
    Weighting,
)
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import SystemSettings

PROBED_VIEWS = 4
INNER_SHARE = 0.3  # of the tolerance
TIGHTEST_INNER_TOLERANCE = 1e-5
RUN = 8  # columns averaged, so that noise does not bias the typical level


@dataclass(frozen=True)
class PhotonLevels:
    """In photons a pixel."""

    mean: float
    typical: float  # each ray counted by how much of the object it crosses
    dark: float  # behind its thick parts

    @classmethod
    def measure(cls, photons: Floats, air_photons: float, ranks: Communicator) -> "PhotonLevels":
        run = min(RUN, photons.shape[2])
        columns = photons.shape[2] // run * run

        def work(part: slice) -> list[float]:
            frames = photons[part, :, :columns]
            level = np.maximum(
                frames.reshape(*frames.shape[:2], -1, run).mean(axis=3, dtype=float), 1e-9 * air_photons
            )
            path = np.maximum(np.log(air_photons / level), 1e-6)
            return [
                level.size,
                level.sum(),
                path.sum(),
                (path * level).sum(),
                (path**2).sum(),
                (path**3).sum(),
            ]

        count, total, path, weighted, squares, cubes = np.sum(
            ranks.allgather(np.sum(map_blocks(work, photons.shape), axis=0)), axis=0
        )
        return cls(
            float(total / count), float(weighted / path), air_photons * float(np.exp(-cubes / squares))
        )


@dataclass(frozen=True)
class NoiseModel:
    scan: Scan
    levels: PhotonLevels
    ranks: Communicator

    @property
    def response(self) -> Transfer:
        return self._operators(self.scan.scanner).response

    def fit(self, scanner: Scanner, photons: Floats) -> DataTerm:
        """Takes over this rank's views: as measured for one-stage, else deblurred and floored."""
        operators = self._operators(scanner)
        own = self.ranks.own_views(scanner.views)
        probed_views = {scanner.views * index // PROBED_VIEWS for index in range(PROBED_VIEWS)}
        probed = photons[[view - own.start for view in probed_views if own.start <= view < own.stop]]
        if isinstance(operators, MeasurementModel):
            self._choose_inner_solve(operators.covariance, operators.band, estimate_variance(probed))
            return OneStage(operators, photons, self.scan.air_photons)
        if type(operators) is CorrelatedWeighting:
            self._choose_inner_solve(operators.covariance, operators.band, probed)
        return LeastSquares(operators, photons, self.scan.air_photons)

    def _operators(self, scanner: Scanner) -> Weighting | MeasurementModel:
        settings, threshold = self.scan.config.reconstruction, self.scan.config.deblur.threshold
        blur, mean, readout = blur_of(self.scan), self.levels.mean, self.scan.system.readout_noise_photons
        if settings.method == "one-stage":
            none = Blur(SystemSettings(readout_noise_photons=readout), 0.0)
            mean_blur, noise_blur = (
                blur if on else none for on in (settings.model_blur, settings.model_correlation)
            )
            return MeasurementModel(scanner, mean_blur, noise_blur, mean)
        if settings.method == "uncorrelated" or not blur:
            return UncorrelatedWeighting(readout, mean)
        if settings.solver == "nested-cg":
            return NestedCgWeighting(scanner, blur, threshold, mean, settings.inner_iterations)
        return CorrelatedWeighting(scanner, blur, threshold, mean)

    def _choose_inner_solve(self, covariance: Covariance, band: Array, probed: Floats) -> None:
        """An error in W moves the image by that fraction of its noise and blur, not of all of it."""
        tolerance = max(INNER_SHARE * self.scan.config.reconstruction.tolerance, TIGHTEST_INNER_TOLERANCE)
        errors = [covariance.shortcut_error(covariance.padding.extend(view[None]), band) for view in probed]
        if max(self.ranks.allgather(max(errors, default=0.0))) > tolerance:
            covariance.tolerance = tolerance
