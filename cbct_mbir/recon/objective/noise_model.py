"""The noise model of one job: its data term, and what that implies for resolution."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cbct_mbir.geometry import Scanner
from cbct_mbir.physics.blur import Blur
from cbct_mbir.recon.objective.one_stage import MeasurementModel, OneStage, estimate_variance
from cbct_mbir.recon.objective.pwls import CorrelatedWeighting, LeastSquares
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.objective.terms import DataTerm
from cbct_mbir.recon.objective.weighting import UncorrelatedWeighting, Weighting
from cbct_mbir.runtime.array_ops import HOST, ArrayOps, Operand, Table
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import fill, map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings, SystemSettings

PROBED_VIEWS = 4  # a quarter turn apart, which shows the object's thick and thin sides
# The inner tolerance over the solve's. An error in W changes only the image's noise and blur by that
# fraction, not the whole image.
INNER_SHARE = 0.3
TIGHTEST_INNER_TOLERANCE = 1e-5  # single precision goes little further
AVERAGED_COLUMNS = 8  # so that noise does not bias the typical level


def _level_sums(readings: Readings) -> Array:
    """These views' partial sums, from which `PhotonLevels.measure` takes its means over the scan."""
    photons, air_photons, beam = readings.photons, readings.air_photons, readings.beam
    run = min(AVERAGED_COLUMNS, photons.shape[2])
    columns = photons.shape[2] // run * run

    def averaged(frames: Floats) -> Array:
        return np.asarray(frames[..., :columns].reshape(*frames.shape[:2], -1, run).mean(axis=3, dtype=float))

    def work(part: slice) -> list[float]:
        primary = np.maximum(averaged(photons[part]), 1e-9 * air_photons)
        path = np.maximum(np.log(air_photons / primary), 1e-6)
        total = primary if readings.scatter is None else primary + averaged(readings.scatter[part])
        gain = 1 if beam.is_even else averaged(np.broadcast_to(beam.of_views(part), photons[part].shape))
        useful = path * gain * primary * (primary / total)
        weight = useful / readings.hardening.slope(path) ** 2
        return [path.size, (gain * total).sum(), path.sum(), useful.sum(), weight.sum()]

    return np.asarray(np.sum(map_blocks(work, photons.shape), axis=0))


@dataclass(frozen=True)
class PhotonLevels:
    """The signal that the noise model is tuned to, in photons a pixel."""

    mean: float  # over all rays, scatter included
    typical: float  # weighted by each ray's path in the object, as the scatter-free signal of equal noise
    slope: float = 1.0  # of the beam-hardening correction, for a typical ray

    @property
    def weight(self) -> float:
        """The inverse variance of a typical ray's line integral, readout noise aside."""
        return self.typical / self.slope**2

    @classmethod
    def measure(cls, readings: Readings | Iterable[Readings], ranks: Communicator) -> "PhotonLevels":
        """Measure the levels over all ranks' views. `readings` may be an iterable of a few views each."""
        sums = sum(map(_level_sums, [readings] if isinstance(readings, Readings) else readings), np.zeros(5))
        count, total, path, useful, weight = np.sum(ranks.allgather(sums), axis=0)
        return cls(float(total / count), float(useful / path), float(np.sqrt(useful / weight)))


def inner_tolerance(settings: ReconstructionSettings) -> float:
    """The relative tolerance of the inner solve, which inverts K_Y."""
    return max(INNER_SHARE * settings.allowed_error, TIGHTEST_INNER_TOLERANCE)


def fit_inner_solve(
    model: CorrelatedWeighting | MeasurementModel,
    photons: Callable[[slice], Floats],
    views: int,
    tolerance: float,
    ranks: Communicator,
) -> None:
    """Decide from a few views whether inverting K_Y needs an inner solve, or its diagonal is good enough.

    `views` is the scan's number of views. `photons` reads this rank's, counted from its first.
    """
    own, covariance = ranks.own_part(views), model.covariance
    probed_views = {views * index // PROBED_VIEWS for index in range(PROBED_VIEWS)}
    probed = [
        photons(slice(v - own.start, v - own.start + 1)) for v in probed_views if own.start <= v < own.stop
    ]
    variances = map(estimate_variance, probed) if isinstance(model, MeasurementModel) else probed
    errors = [covariance.shortcut_error(covariance.padding.extend(view), model.band) for view in variances]
    covariance.choose_solve(max(ranks.allgather(max(errors, default=0.0))), tolerance)


def _least_squares(weighting: Weighting, readings: Readings, ops: ArrayOps) -> LeastSquares:
    """Build the two-stage methods' data term.

    With scatter or hardening, D{1 / C'y} in equation 5 is divided by the readings' sensitivity.
    """
    photons, beam = readings.photons, readings.beam
    trust: Operand | None = None
    if not readings.is_ideal or readings.trust is not None:
        trust = ops.put(
            fill(np.empty_like(photons), lambda part: readings.sensitivity(part) * readings.trusted(part))
        )
    elif beam.trust is not None:
        pixels = ops.put(beam.trust)
        trust = Table(lambda _: pixels)
    if readings.scatter is not None or not beam.is_even:
        photons = fill(np.empty_like(photons), readings.total)
    return LeastSquares(weighting, Table(readings.integrals), ops.put(photons), trust, ops)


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
            photons=self.levels.weight,
        )

    def data_term(
        self, scanner: Scanner, readings: Readings, ranks: Communicator, ops: ArrayOps = HOST
    ) -> DataTerm:
        """Build the data term of the scan's method. It may overwrite the arrays of this rank's `readings`."""
        model, settings = self._model(scanner), self.scan.config.reconstruction
        if isinstance(model, MeasurementModel) or (
            isinstance(model, CorrelatedWeighting) and settings.solver != "nested-cg"
        ):
            fit_inner_solve(model, readings.total, scanner.views, inner_tolerance(settings), ranks)
        if isinstance(model, MeasurementModel):
            return OneStage(model, readings, ops)
        return _least_squares(model, readings, ops)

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
