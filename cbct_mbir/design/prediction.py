"""From a config to the predicted figures of its design, at the strength that is given or best."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from cbct_mbir.design.response import ALIAS_REACH, FdkResponse, Response, SolveResponse, System
from cbct_mbir.design.sightlines import Exposure, Sightlines
from cbct_mbir.design.tasks import DetectionTask
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.physics.blur import Blur
from cbct_mbir.physics.hardening import Hardening
from cbct_mbir.recon.analytic.redundancy import warn_of_missing_arc
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.objective.readings import Readings
from cbct_mbir.recon.objective.spectrum import ZERO, DataSpectrum
from cbct_mbir.recon.solve.regularization import choose_beta
from cbct_mbir.recon.solve.resolution import beta_range, fitted_width_mm
from cbct_mbir.recon.support.field_of_view import requested_grid
from cbct_mbir.recon.tuning.method import quiet_threshold
from cbct_mbir.recon.tuning.prediction import midpoints
from cbct_mbir.recon.tuning.strength import rounded
from cbct_mbir.recon.tuning.wiener import fdk_filter
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.selection import Selection
from cbct_mbir.settings import Config, SimulationSettings
from cbct_mbir.settings.simulation import Shape
from cbct_mbir.simulate.acquisition import simulated_scanner

PREDICTED_METHODS = ("fdk", "wiener-fdk", "correlated", "uncorrelated")
NODES = (36, 24, 24)  # of an integral over the spectrum, from zero up along z, y and x
MOST_ALIAS_ORDER = 12
AZIMUTHS, EDGE_FREQUENCIES, CURVE_FREQUENCIES = 12, 384, 48
BETA_STEPS = 25
LINEAR_PHOTONS = 30  # in a pixel, for the logarithm to be nearly linear in their noise


@dataclass(frozen=True, kw_only=True)
class Prediction:
    """A design's figures at one place. The curves are of a slice, and are averaged over direction."""

    method: str
    beta: float | None
    deblur_threshold: float | None
    fwhm_mm: float
    variance: float
    detectability: float
    frequency_per_mm: Doubles  # up to the grid's Nyquist frequency
    mtf: Doubles
    nps: Doubles


def _nodes(highest: float, finest: float, count: int) -> tuple[Doubles, Doubles]:
    """Nodes from zero to `highest` with their weights. They are evenly spaced up to `finest`, then spread."""
    edges = finest * np.sinh(np.linspace(0, math.asinh(highest / finest), count + 1))
    return (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def _circles(radii: Doubles, along_z: Doubles) -> Doubles:
    """Frequencies on half circles, as [axis, point], with points in the order [radius, azimuth, z]."""
    turns = midpoints(np.pi, AZIMUTHS)[:, None]
    parts = along_z, radii[:, None, None] * np.sin(turns), radii[:, None, None] * np.cos(turns)
    return np.reshape(np.broadcast_arrays(*parts), (3, -1))


def _slice_height_mm(grid: Grid, height_mm: float) -> float:
    """The height of the nearest slice of the grid's lattice, in which a place would be measured."""
    first, step = grid.origin_mm[0], grid.voxel_mm[0]
    return first + round((height_mm - first) / step) * step


class Design:
    """The scanner, phantom and method of a config, at one place."""

    def __init__(self, config: Config, shapes: Sequence[Shape], place_mm: tuple[float, float, float]) -> None:
        settings, simulation = config.reconstruction, config.simulation or SimulationSettings()
        self.method = "correlated" if settings.method == "auto" else settings.method
        if self.method not in PREDICTED_METHODS or (settings.is_iterative and settings.keeps_edges):
            raise InputError(
                f"Only {', '.join(PREDICTED_METHODS)} are predicted, with the quadratic penalty. Check "
                "reconstruction.method and reconstruction.penalty."
            )
        whole = simulated_scanner(config, simulation.model_copy(update={"acquisition": "scan"}))
        if whole.is_helical:
            raise InputError("A design is predicted for an orbit near a circle, and not for a helix.")
        selection = Selection.of(whole.frames_shape, config.scan)
        scanner, pooled = selection.scanner(whole), selection.pixels_binned
        grid = requested_grid(scanner, config.volume)
        readout = config.system.readout_noise_photons * math.sqrt(pooled)
        self.exposure = Exposure(
            scanner=scanner,
            shapes=shapes,
            settings=simulation,
            air_photons=simulation.detected_photons * pooled,
            hardening=Hardening.of(config.scan),
        )
        self.config = config.updated("reconstruction", method=self.method)
        self.system = System(
            scanner=scanner,
            blur=Blur.of(config.system.model_copy(update={"readout_noise_photons": readout}), scanner),
            sightlines=Sightlines.of(self.exposure, place_mm, _slice_height_mm(grid, place_mm[0])),
            voxel_mm=grid.voxel_mm,
        )
        if max(self.system.alias_orders) > MOST_ALIAS_ORDER:
            raise InputError(
                "The voxels span too many pixels. Set scan.binning, or a smaller volume.voxel_mm."
            )
        warn_of_missing_arc(scanner)
        faintest = self.system.sightlines.faintest
        if faintest < max(
            LINEAR_PHOTONS, self.exposure.air_photons * math.exp(-config.deblur.max_line_integral)
        ):
            warn(
                "Some rays through the place keep so few photons that the logarithm is no longer linear, or "
                "is clipped at deblur.max_line_integral. The predicted noise does not hold there."
            )

    @cached_property
    def threshold(self) -> float | None:
        """The deblurring threshold, if the method has one."""
        scanner, blur, asked = self.system.scanner, self.system.blur, self.config.deblur
        if not (self.config.reconstruction.is_iterative and blur):
            return None
        photons = self._readings.total(slice(None))
        return asked.cutoff if asked.threshold != "auto" else quiet_threshold(scanner, blur, photons)

    @cached_property
    def _readings(self) -> Readings:
        return self.exposure.sampled()

    @cached_property
    def _noise_model(self) -> NoiseModel:
        """The model by which `reconstruct` would turn a resolution into a beta, or a beta into a filter."""
        scan = Scan(
            scanner=self.system.scanner,
            system=self.system.blur.system,
            air_photons=self.exposure.air_photons,
            transmission=_no_frames,
            config=self.config.updated("deblur", threshold=self.threshold or "auto"),
        )
        return NoiseModel(scan, PhotonLevels.measure(self._readings, SINGLE_PROCESS))

    @cached_property
    def _spectrum(self) -> DataSpectrum:
        return self._noise_model.spectrum(self.system.voxel_mm)

    def _response(self, frequencies: Doubles) -> Response:
        system, settings = self.system, self.config.reconstruction
        if settings.is_iterative:
            threshold = self.threshold or self.config.deblur.cutoff  # with no blur, it cuts nothing
            return SolveResponse(system, frequencies, threshold, is_correlated=self.method == "correlated")
        wiener = None
        if self.method == "wiener-fdk":
            wiener = partial(fdk_filter, self._spectrum, system.blur, self._noise_model.levels.mean)
        return FdkResponse(system, frequencies, settings.window, wiener)

    def _axis_nodes(self, axis: int, finest: float) -> tuple[Doubles, Doubles]:
        """Nodes and weights for integrating an even function over one axis of the grid's frequencies."""
        if axis not in self.system.axes:
            return ZERO, ZERO + 1
        nyquist = 0.5 / self.system.voxel_mm[axis]
        # Aliases multiply the work, and smooth what is integrated. A fan beam has time for more nodes.
        count = (
            NODES[axis]
            * (3 if self.system.scanner.is_fan_beam else 1)
            / self.system.alias_orders[axis] ** 0.7
        )
        nodes, weights = _nodes(nyquist, min(finest, nyquist / 8), max(int(count), 4))
        return nodes, 2 * weights

    def _strength(
        self,
        variance: Callable[[float], float],
        detectability: Callable[[float], float],
        wanted: float | None,
    ) -> float:
        """The beta that is given, or else that for the `wanted` variance, or else the best for the task."""
        settings, scan = self.config.reconstruction, self._noise_model.scan
        if settings.has_strength:
            return choose_beta(scan, self._spectrum)[1]
        logs = np.linspace(*beta_range(self._spectrum), BETA_STEPS)
        if wanted is None:
            best = int(np.argmax([detectability(math.exp(each)) for each in logs]))
            around = logs[max(best - 1, 0)], logs[min(best + 1, BETA_STEPS - 1)]
            found = scipy.optimize.minimize_scalar(
                lambda b: -detectability(math.exp(b)), bounds=around, options={"xatol": 0.02}
            )
            return rounded(math.exp(found.x))
        ends = [variance(math.exp(each)) for each in logs[[0, -1]]]
        if not ends[1] < wanted < ends[0]:
            warn("A variance of %g is out of reach of a design, which has %.2g to %.2g.", wanted, *ends[::-1])
            return rounded(math.exp(logs[0 if wanted >= ends[0] else -1]))
        root = scipy.optimize.brentq(
            lambda b: math.log(variance(math.exp(b)) / wanted), logs[0], logs[-1], xtol=1e-3
        )
        return rounded(math.exp(root))

    def _mtf(self, beta: float, radii: Doubles) -> Doubles:
        """The presampled MTF of an edge that runs along z, averaged over direction."""
        frequencies = _circles(radii, ZERO)
        gaps = np.abs(self.system.aliases(frequencies) - frequencies[:, None]).sum(axis=0)
        is_own = gaps * max(self.system.voxel_mm) < 1e-6  # the frequency itself, among its aliases
        passed = (self._response(frequencies).transfer(beta) * is_own).sum(axis=0)
        return np.asarray(passed.reshape(len(radii), AZIMUTHS).mean(axis=1))

    def predict(self, task: DetectionTask, wanted_variance: float | None = None) -> Prediction:
        """The figures at the config's strength, or else at a `wanted_variance`, or else at the best strength.

        The detectability is that of an observer who correlates the volume with the expected difference, and
        does not whiten the noise first.
        """
        system, finest = self.system, 0.1 / task.size_mm
        (fz, wz), (fy, wy), (fx, wx) = (self._axis_nodes(axis, finest) for axis in range(3))
        fx, wx = np.concatenate([-fx, fx]), np.concatenate([wx, wx]) / 2  # the noise may lean
        frequencies = np.reshape(np.meshgrid(fz, fy, fx, indexing="ij"), (3, -1))
        weights, response = np.einsum("i,j,k->ijk", wz, wy, wx).ravel(), self._response(frequencies)
        difference = task.spectrum(system.aliases(frequencies), is_flat=system.scanner.is_fan_beam)

        def variance(beta: float) -> float:
            return float(weights @ response.noise_power(beta, in_slice=True))

        def detectability(beta: float) -> float:
            energy = weights * np.sum((response.transfer(beta) * difference) ** 2, axis=0)
            return float(energy.sum() / (np.sqrt(energy @ response.noise_power(beta)) + 1e-300))

        beta = 0.0 if self.method == "fdk" else self._strength(variance, detectability, wanted_variance)
        edge = midpoints(ALIAS_REACH / system.finest_pixel_mm[2], EDGE_FREQUENCIES)
        radii = midpoints(0.5 / max(system.voxel_mm[1:]), CURVE_FREQUENCIES)
        noise = self._response(_circles(radii, fz)).noise_power(beta, in_slice=True)
        return Prediction(
            method=self.method,
            beta=None if self.method == "fdk" else beta,
            deblur_threshold=self.threshold,
            fwhm_mm=fitted_width_mm(edge, self._mtf(beta, edge)),
            variance=variance(beta),
            detectability=detectability(beta),
            frequency_per_mm=radii,
            mtf=self._mtf(beta, radii),
            nps=(noise.reshape(len(radii), AZIMUTHS, -1) @ wz).mean(axis=1),
        )


def _no_frames(views: slice) -> Floats:
    raise AssertionError("a design has no frames")
