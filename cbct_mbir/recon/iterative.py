"""Sets up and runs a model-based solve."""

import logging
import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.physics.filters import Filter
from cbct_mbir.projector import Backend, Plan, Projector
from cbct_mbir.recon.analytic.fdk import own_chunks
from cbct_mbir.recon.analytic.shadow import only_air_beyond, sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import (
    blur_of,
    check_deblurring_noise,
    deblurred,
    integral_reader,
    lowest_transmission,
    select_rows,
)
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.objective.penalties import Penalty
from cbct_mbir.recon.objective.spectrum import DataSpectrum
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients, SolverState
from cbct_mbir.recon.solve.first_image import first_image
from cbct_mbir.recon.solve.huber_preconditioner import HuberPreconditioner
from cbct_mbir.recon.solve.preconditioner import Preconditioner, weight_map
from cbct_mbir.recon.solve.resolution import beta_for, default_width_mm, edge_width_mm
from cbct_mbir.recon.support.extrapolation import ExtendedDetector
from cbct_mbir.recon.support.grids import Support, exact_support, extended_support, rows_seeing
from cbct_mbir.recon.support.missing_cone import MissingCone
from cbct_mbir.runtime.array_ops import add_scaled
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.progress import Progress
from cbct_mbir.scan import Scan
from cbct_mbir.settings import ReconstructionSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Solution:
    volume: Floats  # [y, x, z] on the visible grid
    settings: ReconstructionSettings  # with what was chosen filled in
    beta: float
    resolution_mm: float
    costs: list[float]
    steps: list[float]
    error: float
    resumed_from: int | None


def _rows_of(scan: Scan, rows: slice) -> Scan:
    if scan.config.reconstruction.method != "one-stage":
        return deblurred(scan, rows)
    if scan.deblurred and blur_of(scan):
        raise InputError(
            "The one-stage method fits the measurements themselves. Give it the scan before `deblur`."
        )
    return replace(select_rows(scan, rows), deblurred=False)


def _read_photons(scan: Scan, rows: slice, ranks: Communicator) -> tuple[Scan, Floats, int]:
    """This rank's views, and a checksum of all the ranks'."""
    checksums: list[int] = []

    def summed(views: slice) -> Floats:
        frames = scan.transmission(views)
        checksums.extend(zlib.crc32(np.ascontiguousarray(frame[rows]).data) for frame in frames)
        return frames

    used = _rows_of(replace(scan, transmission=summed), rows)
    own = ranks.own_views(scan.scanner.views)
    photons = np.empty((own.stop - own.start, *used.scanner.shape), np.float32)
    for views in own_chunks(scan.scanner, ranks):
        photons[views.start - own.start : views.stop - own.start] = used.transmission(views)
    if used.deblurred:
        np.maximum(photons, lowest_transmission(scan), out=photons)
    photons *= np.float32(scan.air_photons)
    return used, photons, zlib.crc32(np.concatenate(ranks.allgather(np.array(checksums, "<u4"))).data)


def _choose_beta(scan: Scan, spectrum: DataSpectrum) -> tuple[ReconstructionSettings, float]:
    settings = scan.config.reconstruction
    if settings.beta is not None:
        return settings, settings.beta
    if settings.resolution_mm is not None:
        return settings, beta_for(spectrum, settings.resolution_mm)
    width = float(f"{default_width_mm(scan.scanner, spectrum.voxel_mm[2], blur_of(scan)):.3g}")
    log.info("Neither beta nor resolution_mm is set; aiming at edges %g mm wide.", width)
    return settings.model_copy(update={"resolution_mm": width}), beta_for(spectrum, width)


def _some_rows(volume: Floats) -> tuple[Doubles, float]:
    """A sample of the volume, and the attenuation of its dense parts."""
    rows = volume[:: max(volume.size >> 22, 1)].astype(float)
    return rows, float(np.percentile(np.abs(rows), 99))


def default_huber_threshold(volume: Floats) -> float:
    """The noise of neighbour differences in the object: smaller steps are smoothed, larger ones kept."""
    rows, level = _some_rows(volume)
    differences = np.abs(np.diff(rows, axis=1))[np.abs(rows[:, 1:]) >= 0.2 * level]
    noise = 1.4826 * np.median(differences) if differences.size else 0.0
    # Noise-free data would give zero, which is no penalty at all.
    return float(f"{max(noise, 0.005 * level, 1e-12):.3g}")


def _identity(scan: Scan, checksum: int) -> dict[str, Any]:
    """What a checkpoint must share with this job. More iterations may be allowed on resuming."""
    ignored = {"reconstruction": {"max_iterations"}, "simulation": True}
    return {**scan.config.model_dump(mode="json", exclude=ignored), "data": {"checksum": checksum}}  # type: ignore[arg-type]


def _run(
    solver: ConjugateGradients,
    state: SolverState,
    settings: ReconstructionSettings,
    checkpointer: Checkpointer,
) -> None:
    tolerance = settings.tolerance if settings.solver == "preconditioned" else 0.0
    with (
        checkpointer.watching(state),
        Progress("Iterations", settings.max_iterations, state.iterations) as progress,
    ):
        while state.iterations < settings.max_iterations:
            # One rank decides, so that rounding cannot make the ranks disagree.
            if tolerance and solver.ranks.allgather(solver.error(state))[0] <= tolerance:
                break
            solver.iterate(state, checkpointer.uninterrupted)
            progress.advance(note=f"estimated error {solver.error(state):.2g}")
            checkpointer.after_iteration(state)


def _region(scan: Scan, requested: Grid, visible: Grid, ranks: Communicator) -> tuple[Support, Truncation]:
    scanner = scan.scanner
    seen = _rows_of(scan, rows_seeing(scanner, visible, scanner.field_radius_mm))
    profiles = sample_profiles(seen.scanner, integral_reader(seen), ranks)
    truncation = Truncation.measure(seen.scanner, profiles)
    if not scan.config.reconstruction.extend_grid:
        return exact_support(scanner, requested), truncation
    inscribed = min(min(-low, high) for low, high in map(visible.bounds_mm, (1, 2)))
    encloses = inscribed > 0 and only_air_beyond(seen.scanner, profiles, inscribed)
    return extended_support(scanner, visible, truncation.columns, encloses_object=encloses), truncation


def _project(projector: Projector, volume: Floats, background: Floats | None) -> Floats:
    projections = projector.forward(volume)
    if background is not None:
        add_scaled(projections, 1.0, background)
    return projections


def solve(
    scan: Scan,
    requested: Grid,
    visible: Grid,
    backend: Backend,
    ranks: Communicator,
    checkpointer: Checkpointer,
) -> Solution:
    region, truncation = _region(scan, requested, visible, ranks)
    grid, place = region.working, region.working.place_of(visible)
    scan, photons, checksum = _read_photons(scan, region.rows, ranks)
    state = checkpointer.restore(_identity(scan, checksum))
    resumed_from = state.iterations if state else None

    noise = NoiseModel(scan, PhotonLevels.measure(photons, scan.air_photons, ranks), ranks)
    if scan.deblurred and blur_of(scan):
        check_deblurring_noise(scan, noise.levels.dark)
    spectrum = DataSpectrum(
        scanner=scan.scanner, voxel_mm=grid.voxel_mm, response=noise.response, photons=noise.levels.typical
    )
    settings, beta = _choose_beta(scan, spectrum)
    volume, around = first_image(scan, photons, spectrum, beta, region, truncation, backend, ranks)
    threshold, level = None, 0.0
    if settings.penalty == "huber":
        threshold = settings.huber_threshold_per_mm or default_huber_threshold(volume[place])
        settings = settings.model_copy(update={"huber_threshold_per_mm": threshold})
        level = ranks.allgather(_some_rows(volume[place])[1])[0]

    extension = (
        ExtendedDetector.around(scan.scanner, region)
        if settings.extend_grid
        else ExtendedDetector.none(scan.scanner)
    )
    own_views = extension.scanner.select_views(ranks.own_views(scan.scanner.views))
    plan = Plan(scanner=own_views, grid=grid, radius_mm=region.radius_mm)
    background = None
    if around is not None and region.surroundings:
        background = backend.projector(replace(plan, grid=region.surroundings)).forward(around)
    del around
    projector = backend.projector(plan)
    projections = _project(projector, volume, background)
    beyond_grid = extension.continue_rows(projections)
    blur = None if scan.deblurred else Filter.of(extension.scanner, blur_of(scan).total)
    photons = extension.complete(photons, projections, scan.air_photons, blur)

    has_cone = settings.extend_grid and not scan.scanner.is_fan_beam
    missing_cone = MissingCone(spectrum, grid, volume) if has_cone else None
    plain = settings.solver == "nested-cg"
    if state or plain or settings.non_negative:
        volume = state.volume if state else np.zeros_like(volume) if plain else np.maximum(volume, 0)
        projections = _project(projector, volume, background)
        projections[:, extension.stand_in_rows] += beyond_grid
    del background, beyond_grid
    weights = weight_map(photons, plan, scan.scanner.views, backend, ranks)
    fit = noise.fit(extension.scanner, photons)
    fit.start(projections)
    watched = np.zeros(grid.native_shape[:2], bool)
    watched[place[:2]] = visible.radii_mm() <= scan.scanner.field_radius_mm
    linear = None if plain else Preconditioner(spectrum, grid, beta, weights)
    solver = ConjugateGradients(
        projector=projector,
        fit=fit,
        penalty=Penalty(beta, threshold),
        missing_cone=missing_cone,
        preconditioner=linear,
        huber_preconditioner=HuberPreconditioner(linear, threshold, level) if linear and threshold else None,
        non_negative=settings.non_negative,
        watched=watched,
        watched_slices=place[2],
        ranks=ranks,
    )
    state = state or SolverState.at(volume)
    _run(solver, state, settings, checkpointer)
    return Solution(
        volume=state.volume[place],
        settings=settings,
        beta=beta,
        resolution_mm=edge_width_mm(spectrum, beta),
        costs=state.costs,
        steps=state.steps,
        error=solver.error(state),
        resumed_from=resumed_from,
    )
