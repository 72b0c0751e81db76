"""The noise model of one job: its data term, and what that implies for resolution."""

from dataclasses import dataclass

import numpy as np

from cbct_mbir.arrays import Array, Floats
from cbct_mbir.model.covariance import Covariance
from cbct_mbir.model.transfer import Blur, Transfer
from cbct_mbir.model.weighting import CorrelatedWeighting, NestedCgWeighting, UncorrelatedWeighting, Weighting
from cbct_mbir.parallel import map_pieces
from cbct_mbir.recon.deblur import blur_of
from cbct_mbir.recon.fits import Fit, LeastSquares
from cbct_mbir.recon.one_stage import MeasurementModel, OneStage, estimate_variance
from cbct_mbir.scan import Scan
from cbct_mbir.settings import SystemSettings
from cbct_mbir.team import Team

PROBED_VIEWS = 4
TIGHTEST_INNER_TOLERANCE = 1e-5
RUN = 8  # columns averaged, so that noise does not bias the typical level


@dataclass(frozen=True)
class Levels:
    """In photons a pixel."""

    mean: float
    typical: float  # each ray counted by how much of the object it crosses

    @classmethod
    def measure(cls, photons: Floats, air_photons: float, team: Team) -> "Levels":
        run = min(RUN, photons.shape[2])
        columns = photons.shape[2] // run * run

        def work(part: slice) -> list[float]:
            frames = photons[part, :, :columns]
            level = np.maximum(frames.reshape(*frames.shape[:2], -1, run).mean(axis=3, dtype=float), 1e-9 * air_photons)
            path = np.maximum(np.log(air_photons / level), 1e-6)
            return [level.size, level.sum(), path.sum(), (path * level).sum()]

        count, total, path, weighted = np.sum(team.gather(np.sum(map_pieces(work, photons.shape), axis=0)), axis=0)
        return cls(float(total / count), float(weighted / path))


class NoiseModel:
    def __init__(self, scan: Scan, photons: Floats, team: Team) -> None:
        """`photons` are this member's views: as measured for one-stage, else deblurred and floored."""
        self.scan, self.photons, self.team = scan, photons, team
        self.levels = Levels.measure(photons, scan.air_photons, team)
        self.model = self._one_stage() if scan.config.reconstruction.method == "one-stage" else self._weighting()

    @property
    def response(self) -> Transfer:
        return self.model.response

    def fit(self) -> Fit:
        """It takes over the photons."""
        if isinstance(self.model, MeasurementModel):
            return OneStage(self.model, self.photons, self.scan.air_photons)
        return LeastSquares(self.model, self.photons, self.scan.air_photons)

    def _weighting(self) -> Weighting:
        scan, settings, mean = self.scan, self.scan.config.reconstruction, self.levels.mean
        blur, threshold = blur_of(scan), scan.config.deblur.threshold
        if settings.method == "uncorrelated" or not blur:
            return UncorrelatedWeighting(scan.system.readout_noise_photons, mean)
        if settings.solver == "nested-cg":
            return NestedCgWeighting(scan.scanner, blur, threshold, mean, settings.inner_iterations)
        weighting = CorrelatedWeighting(scan.scanner, blur, threshold, mean)
        self._choose_inner_solve(weighting.covariance, weighting.band, self._probed_views())
        return weighting

    def _one_stage(self) -> MeasurementModel:
        scan, settings = self.scan, self.scan.config.reconstruction
        blur = blur_of(scan)
        none = Blur(SystemSettings(readout_noise_photons=scan.system.readout_noise_photons), 0.0)
        model = MeasurementModel(
            scan.scanner,
            blur if settings.model_blur else none,
            blur if settings.model_correlation else none,
            self.levels.mean,
        )
        self._choose_inner_solve(model.covariance, model.band, estimate_variance(self._probed_views()))
        return model

    def _probed_views(self) -> Floats:
        views = self.scan.scanner.views
        own = self.team.share(views)
        probed = {views * index // PROBED_VIEWS for index in range(PROBED_VIEWS)}
        return self.photons[[view - own.start for view in probed if own.start <= view < own.stop]]

    def _choose_inner_solve(self, covariance: Covariance, band: Array, probed: Floats) -> None:
        """An error in W moves the image by that fraction of its noise and blur, which is less than all of it."""
        tolerance = max(self.scan.config.reconstruction.tolerance, TIGHTEST_INNER_TOLERANCE)
        errors = [covariance.shortcut_error(covariance.canvas.extend(view[None]), band) for view in probed]
        if max(self.team.gather(max(errors, default=0.0))) > tolerance:
            covariance.tolerance = tolerance
