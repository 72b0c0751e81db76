"""The noise model of one job: its data term, and what that implies for resolution."""

from dataclasses import dataclass

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.beam import Beam
from cbct_mbir.physics.blur import Blur
from cbct_mbir.recon.objective.one_stage import MeasurementModel, OneStage, estimate_variance
from cbct_mbir.recon.objective.pwls import CorrelatedWeighting, LeastSquares
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.objective.terms import DataTerm
from cbct_mbir.recon.objective.weighting import TrustedWeighting, UncorrelatedWeighting, Weighting
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings, SystemSettings

PROBED_VIEWS = 4  # a quarter turn apart, which shows the object's thick and thin sides
# Of the solve's tolerance. An error in W moves the image by that fraction of its noise and blur, not of all
# of it.
INNER_SHARE = 0.3
TIGHTEST_INNER_TOLERANCE = 1e-5  # single precision goes little further
AVERAGED_COLUMNS = 8  # so that noise does not bias the typical level


@dataclass(frozen=True)
class PhotonLevels:
    """The signal that the noise model is tuned to, in photons a pixel."""

    mean: float
    typical: float  # each ray counted by how much of the object it crosses

    @classmethod
    def measure(
        cls, photons: Floats, air_photons: float, ranks: Communicator, beam: Beam | None = None
    ) -> "PhotonLevels":
        """Over all the ranks' views, of readings at the usual air level that were made with this `beam`."""
        run = min(AVERAGED_COLUMNS, photons.shape[2])
        columns = photons.shape[2] // run * run

        def averaged(frames: Floats) -> Array:
            return np.asarray(
                frames[..., :columns].reshape(*frames.shape[:2], -1, run).mean(axis=3, dtype=float)
            )

        def work(part: slice) -> list[float]:
            level = np.maximum(averaged(photons[part]), 1e-9 * air_photons)
            path = np.maximum(np.log(air_photons / level), 1e-6)
            if beam and not beam.is_even:
                level *= averaged(np.broadcast_to(beam.of_views(part), photons[part].shape))
            return [level.size, level.sum(), path.sum(), (path * level).sum()]

        count, total, path, weighted = np.sum(
            ranks.allgather(np.sum(map_blocks(work, photons.shape), axis=0)), axis=0
        )
        return cls(float(total / count), float(weighted / path))


def inner_tolerance(settings: ReconstructionSettings) -> float:
    """How closely K_Y must be inverted."""
    return max(INNER_SHARE * settings.tolerance, TIGHTEST_INNER_TOLERANCE)


def fit_inner_solve(
    model: CorrelatedWeighting | MeasurementModel,
    photons: Floats,
    views: int,
    tolerance: float,
    ranks: Communicator,
) -> None:
    """Try the covariance's diagonal shortcut on a few of the `views`, of which `photons` are this rank's."""
    own, covariance = ranks.own_views(views), model.covariance
    probed_views = {views * index // PROBED_VIEWS for index in range(PROBED_VIEWS)}
    probed = photons[[view - own.start for view in probed_views if own.start <= view < own.stop]]
    variances = estimate_variance(probed) if isinstance(model, MeasurementModel) else probed
    errors = [
        covariance.shortcut_error(covariance.padding.extend(view[None]), model.band) for view in variances
    ]
    covariance.choose_solve(max(ranks.allgather(max(errors, default=0.0))), tolerance)


@dataclass(frozen=True)
class NoiseModel:
    """The statistics that a scan's method assumes, at the scan's own photon levels."""

    scan: Scan
    levels: PhotonLevels

    def spectrum(self, voxel_mm: tuple[float, float, float]) -> DataSpectrum:
        """The data term's curvature, as if it were a convolution."""
        scanner = self.scan.scanner
        return DataSpectrum(
            scanner=scanner,
            voxel_mm=voxel_mm,
            response=self._model(scanner).response,
            photons=self.levels.typical,
        )

    def data_term(
        self,
        scanner: Scanner,
        photons: Floats,
        ranks: Communicator,
        ops: ArrayOps = HOST,
        trust: Floats | None = None,
    ) -> DataTerm:
        """It takes over this rank's `photons`: as measured for one-stage, else deblurred and floored."""
        model, settings = self._model(scanner), self.scan.config.reconstruction
        if isinstance(model, MeasurementModel) or (
            isinstance(model, CorrelatedWeighting) and settings.solver != "nested-cg"
        ):
            fit_inner_solve(model, photons, scanner.views, inner_tolerance(settings), ranks)
        if isinstance(model, MeasurementModel):
            return OneStage(model, photons, self.scan.air_photons, ops, trust)
        weighting = model if trust is None else TrustedWeighting(model, trust)
        return LeastSquares(weighting, photons, self.scan.air_photons, ops)

    def _model(self, scanner: Scanner) -> Weighting | MeasurementModel:
        settings, threshold = self.scan.config.reconstruction, self.scan.config.deblur.cutoff
        blur, mean, readout = self.scan.blur, self.levels.mean, self.scan.system.readout_noise_photons
        if settings.method in ("one-stage", "wiener-fdk"):  # neither has a threshold
            none = Blur(SystemSettings(readout_noise_photons=readout), 0.0)
            mean_blur, noise_blur = (
                blur if on else none for on in (settings.model_blur, settings.model_correlation)
            )
            return MeasurementModel(scanner, mean_blur, noise_blur, mean)
        if settings.method == "uncorrelated" or not blur:
            return UncorrelatedWeighting(readout, mean)
        plain_steps = settings.inner_iterations if settings.solver == "nested-cg" else None
        return CorrelatedWeighting(scanner, blur, threshold, mean, plain_steps)
