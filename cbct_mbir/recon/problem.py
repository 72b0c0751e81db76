"""Sets up a model-based solve: support, measurements, noise model, first image and objective."""

import zlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.physics.filters import check_anode
from cbct_mbir.physics.mixture import from_reference
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.measurements import read_measurements
from cbct_mbir.recon.memory import solver_ops
from cbct_mbir.recon.objective.noise_model import NoiseModel, PhotonLevels
from cbct_mbir.recon.objective.pwls import Objective
from cbct_mbir.recon.shared_setup import SharedSetup
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.conjugate_gradients import ConjugateGradients
from cbct_mbir.recon.solve.first_image import first_image
from cbct_mbir.recon.solve.plug_and_play import DenoiserPull, PlugAndPlay, coupling
from cbct_mbir.recon.solve.preconditioner import FilterPreconditioner, Preconditioner, weight_map
from cbct_mbir.recon.solve.regularization import PENALTIES, Regularization, choose_beta, sampled_planes
from cbct_mbir.recon.solve.resolution import edge_width_mm
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.recon.solve.steering import Steering, Window
from cbct_mbir.recon.solve.stopping import NoiseAt, WatchedVoxels, tolerance_for
from cbct_mbir.recon.support.forward_model import ForwardModel
from cbct_mbir.recon.support.metal import Metal, find_host
from cbct_mbir.recon.support.missing_cone import MissingCone
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.split_ops import split_over
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, ReconstructionSettings


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A solve that is ready to run. Volumes are [y, x, z]: this rank's planes of the working grid."""

    solver: ConjugateGradients
    state: SolverState
    model: ForwardModel
    rows: slice  # the detector rows that are fitted
    metal_rays: Array | None  # a mask of the rays downweighted for metal, in this rank's views and `rows`
    settings: ReconstructionSettings  # with what was chosen filled in
    beta: float
    resolution_mm: float  # the edge width predicted for that beta
    resumed_from: int | None


def _starting_volume(
    first: Floats,
    saved: SolverState | None,
    config: Config,
    steered: tuple[Steering, Window] | None,
) -> Floats:
    settings = config.reconstruction
    if saved:
        return saved.volume
    if steered and (given := steered[0].start):
        first = first.copy()
        steered[1].paste(from_reference(given(steered[1].requested), config.scan), first)
    elif settings.solver == "nested-cg":
        return np.zeros_like(first)
    return np.maximum(first, 0) if settings.non_negative else first


def _watched(
    scanner: Scanner, working: Grid, kept: Grid, shared: SharedSetup | None, ops: ArrayOps
) -> WatchedVoxels:
    along_y, along_x, along_z = working.place_of(kept)
    columns = np.zeros(working.native_shape[:2], bool)
    columns[along_y, along_x] = kept.radii_mm() <= scanner.field_radius_mm
    own, count = columns[ops.own_planes(len(columns)), :, None], max(int(columns.sum()), 1) * kept.shape[0]
    return WatchedVoxels(ops.put(own), along_z, count, shared.image_rms if shared else None)


def _metal(
    first: Floats,
    surroundings: Floats | None,
    support: Support,
    model: ForwardModel,
    settings: ReconstructionSettings,
    shared: SharedSetup | None,
) -> Metal | None:
    images = [(support.working, first)]
    if surroundings is not None and support.surroundings:
        images.append((support.surroundings, surroundings))
    host = shared.host if shared else find_host(settings, images, model.ranks)
    return Metal.find(images, host, model) if host else None


def set_up(
    scan: Scan,
    support: Support,
    truncation: Truncation,
    kept: Grid,
    backend: Backend,
    ranks: Communicator,
    checkpointer: Checkpointer,
    shared: SharedSetup | None = None,
    noise_at: NoiseAt | None = None,
    prior: Floats | None = None,
    steered: tuple[Steering, Window] | None = None,
) -> Problem:
    """Set up the solve that the scan's config describes, starting at the first image or the checkpoint.

    `kept` is the part of the working grid that goes to the output. The slabs of one volume pass the same
    `shared` set-up. With `noise_at`, the tolerance follows from the volume's noise. `prior` is the learned
    penalty's image, on the working grid. `steered` is what a caller adds, with the voxels that it sees.
    """
    if scan.config.reconstruction.method == "one-stage":
        check_anode(scan.scanner, scan.system.anode)
    measured = read_measurements(scan, support.rows, ranks)
    angles = zlib.crc32(scan.scanner.packed_angles())
    checkpointer.identify(scan.config, {"checksum": measured.checksum, "angles": angles})
    scan, grid = measured.scan, support.working

    noise = NoiseModel(scan, shared.levels if shared else PhotonLevels.measure(measured.readings, ranks))
    spectrum = noise.spectrum(grid.voxel_mm)
    settings, beta = (shared.settings, shared.beta) if shared else choose_beta(scan, spectrum)

    first, surroundings = first_image(measured, spectrum, beta, support, truncation, backend, ranks)
    model = ForwardModel.of(scan, support, surroundings, backend, ranks)
    metal = _metal(first, surroundings, support, model, settings, shared)
    del surroundings  # as large as a volume, and only its projections are needed
    model, projections = model.continued_from(first)
    readings = model.complete(measured, projections)
    del measured  # `readings` replaces it, on the extended detector

    frame_ops = solver_ops(backend, model.projector.plan, scan, ranks.size)
    ops = split_over(ranks, frame_ops, grid.shape[1])
    watched = _watched(scan.scanner, grid, kept, shared, ops)
    if noise_at:
        tolerance = tolerance_for(noise_at(beta), watched.image_rms or watched.rms(ops.put(first), ops))
        settings = settings.model_copy(update={"tolerance": tolerance})
        noise = replace(noise, scan=scan.with_settings("reconstruction", tolerance=tolerance))
    sample = (lambda: shared.planes) if shared else partial(sampled_planes, first, grid, kept, ranks)
    pull = None
    if steered and (denoiser := steered[0].denoiser):
        pull = DenoiserPull(denoiser, steered[1], beta, coupling(spectrum, beta), ops)
        regularization = Regularization(settings=settings, penalties=[pull], beta=0.0, ridge=pull.rho)
    else:
        regularization = PENALTIES[settings.penalty](settings, beta, sample, metal, prior, ops)
    penalties = list(regularization.penalties)
    if settings.extend_grid and not (scan.scanner.is_fan_beam or scan.scanner.is_helical):
        penalties.append(MissingCone(spectrum, grid, first, ops, shared.working if shared else None))
    preconditioner = Preconditioner(ops)
    if settings.solver == "preconditioned":
        weights = weight_map(
            readings.trusted_weights(), model.projector.plan, scan.scanner.views_per_voxel, backend, ranks
        )
        preconditioner = regularization.adapt(
            FilterPreconditioner(
                spectrum, model.projector.plan, regularization.beta, weights, ops, regularization.ridge
            )
        )

    if metal:
        readings = metal.downweighted(readings)
    saved = checkpointer.restore(grid.native_shape)  # restored last, once set-up's own volumes are freed
    start = _starting_volume(first, saved, scan.config, steered)
    projections = projections if start is first else model.project(start)
    del first, sample
    data = noise.data_term(model.detector.scanner, readings, ranks, frame_ops)
    data.start(ops.put(projections))
    solver = ConjugateGradients(
        objective=Objective(projector=model.projector, data=data, penalties=penalties, ranks=ranks, ops=ops),
        preconditioner=preconditioner,
        non_negative=settings.non_negative,
        watched=watched,
    )
    return Problem(
        solver=PlugAndPlay(**vars(solver), pull=pull) if pull else solver,
        model=model,
        rows=support.rows,
        metal_rays=None if readings.trust is None else model.detector.measured(readings.trust) < 0.99,
        state=saved.placed(ops) if saved else SolverState.at(start, ops),
        settings=regularization.settings,
        beta=beta,
        resolution_mm=edge_width_mm(spectrum, beta),
        resumed_from=saved.iterations if saved else None,
    )
