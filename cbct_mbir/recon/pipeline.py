"""From a corrected scan to a volume, by the method that its config names."""

import logging
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.fdk import RampFilter, fdk
from cbct_mbir.recon.analytic.redundancy import warn_of_missing_arc
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import deblurred, integral_reader, note_blur, restored
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.recon.problem import Problem, set_up
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.support.field_of_view import requested_grid, rows_seeing, visible_grid
from cbct_mbir.recon.tuning.method import choose_method
from cbct_mbir.recon.tuning.strength import choose_strength
from cbct_mbir.recon.tuning.wiener import design_for_fdk
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, ReconstructionSettings, VolumeSettings
from cbct_mbir.settings.reconstruction import THRESHOLD_METHODS, Method

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """A volume, with the record of what made it."""

    volume: Floats  # [z, y, x] in 1/mm
    grid: Grid
    config: Config  # resolved
    summary: dict[str, Any]
    history: dict[str, Doubles]  # one value an iteration
    misfit: Misfit | None = None  # of a solve


@dataclass(frozen=True, kw_only=True)
class Solution:
    """What a method gives."""

    volume: Floats  # [y, x, z] on the visible grid
    settings: ReconstructionSettings  # with what was chosen filled in
    summary: dict[str, Any]
    history: dict[str, Doubles] = field(default_factory=dict)
    misfit: Misfit | None = None


def _filtered_backprojection(scan: Scan, visible: Grid, backend: Backend, ranks: Communicator) -> Solution:
    settings, radius = scan.config.reconstruction, scan.scanner.field_radius_mm
    rows = rows_seeing(scan.scanner, visible, radius)
    summary: dict[str, Any] = {"beta": None, "iterations": 0, "converged": True, "misfit": None}
    if settings.method == "wiener-fdk" and not scan.deblurred:
        design = design_for_fdk(scan, visible.voxel_mm)
        seen = restored(scan, design.restoration, rows)
        summary |= {"beta": design.beta, "resolution_mm": design.resolution_mm}
        settings = settings.model_copy(update={"beta": design.beta, "resolution_mm": None})
    else:
        seen = deblurred(scan, rows) if settings.method == "deblurred-fdk" else scan.select_rows(rows)
    integrals = integral_reader(seen)
    truncation = Truncation.measure(seen.scanner, sample_profiles(seen.scanner, integrals, ranks))
    volume = fdk(
        RampFilter(seen.scanner, truncation, settings.window), integrals, visible, radius, backend, ranks
    )
    return Solution(volume=volume, settings=settings, summary=summary)


def _method_in_effect(scan: Scan) -> Method:
    """What the volume amounts to, given what was done to the frames before."""
    method, was_wiener = scan.config.reconstruction.method, scan.config.deblur.method == "wiener"
    if scan.deblurred and method == "wiener-fdk" and not was_wiener:
        raise InputError("wiener-fdk does its own deblurring. Give it the scan before `deblur`.")
    if method != "fdk":
        note_blur(scan)
    elif scan.deblurred and (scan.blur or was_wiener):
        method = "wiener-fdk" if was_wiener else "deblurred-fdk"
        log.warning("The input is already deblurred, so fdk gives the result of %s.", method)
    return method


def _blur_summary(scan: Scan) -> dict[str, Any]:
    deblurs = scan.config.reconstruction.method in THRESHOLD_METHODS and scan.blur
    return {**scan.blur.widths_mm(), "deblur_threshold": scan.config.deblur.cutoff if deblurs else None}


def _present(volume: Floats, visible: Grid, requested: Grid, scanner: Scanner) -> Floats:
    """As [z, y, x] on the requested grid, with zero outside the field of view."""
    result = np.zeros(requested.shape, np.float32)
    target = result.transpose(1, 2, 0)[requested.place_of(visible)]
    inside = (visible.radii_mm() <= scanner.field_radius_mm)[..., None]

    def copy(part: slice) -> bool:
        target[part] = np.where(inside[part], volume[part], 0)
        return bool(np.isfinite(volume[part]).all())

    if not all(map_blocks(copy, volume.shape)):
        raise InputError(
            "The arithmetic overflowed. Check scan.air_level, system.photons_per_count and "
            "reconstruction.beta."
        )
    return result


def _solve(scan: Scan, problem: Problem, ranks: Communicator, checkpointer: Checkpointer) -> Solution:
    settings, state = problem.settings, problem.state
    tolerance = settings.tolerance if settings.solver == "preconditioned" else 0.0
    problem.solver.run(state, tolerance, settings.max_iterations, checkpointer)
    error = problem.solver.error(state)
    if tolerance and error > tolerance and state.iterations < settings.max_iterations:
        log.warning(
            "Not converged: after %d iterations, single precision takes the solve no further. The estimated "
            "error is %.2g, and the tolerance %g.",
            *(state.iterations, error, tolerance),
        )
    elif tolerance and error > tolerance:
        checkpointer.ran_out(state)
        log.warning(
            "Not converged after %d iterations: the estimated error is %.2g and the tolerance %g. "
            "Raise reconstruction.max_iterations, or ask for a coarser resolution.",
            *(state.iterations, error, tolerance),
        )
    misfit = Misfit.of(scan, problem, ranks)
    misfit.warn_if_high()
    huber = {"huber_threshold_per_mm": settings.huber_threshold_per_mm} if settings.penalty == "huber" else {}
    summary = {
        "beta": problem.beta,
        "iterations": state.iterations,
        "converged": error <= settings.tolerance,
        "estimated_error": error if math.isfinite(error) else None,
        "resolution_mm": problem.resolution_mm,
        "resumed_from": problem.resumed_from,
        "misfit": misfit.value,
        "metal": problem.doubted is not None,
        **huber,
    }
    history = {"cost": np.array(state.costs), "step": np.array(state.steps)}
    return Solution(
        volume=on_host(state.volume[problem.visible]),
        settings=settings,
        summary=summary,
        history=history,
        misfit=misfit,
    )


def reconstruct(
    scan: Scan,
    backend: Backend,
    ranks: Communicator = SINGLE_PROCESS,
    checkpointer: Checkpointer | None = None,
) -> Reconstruction:
    """Every rank calls this with the same scan, and gets the whole volume."""
    scanner = scan.scanner
    if scanner.views < ranks.size:
        raise InputError(f"There are {ranks.size} ranks but only {scanner.views} views to share out.")
    warn_of_missing_arc(scanner)
    requested = requested_grid(scanner, scan.config.volume)
    visible = visible_grid(scanner, requested)
    if visible.shape[0] < requested.shape[0]:
        unseen = requested.shape[0] - visible.shape[0]
        log.warning("%d slices lie above or below what the detector sees, and are left at zero.", unseen)

    scan = choose_method(scan)
    method = _method_in_effect(scan)
    if scan.config.reconstruction.is_iterative:
        scan = choose_strength(scan, requested.voxel_mm)
        checkpointer = checkpointer or Checkpointer()
        solution = _solve(
            scan, set_up(scan, requested, visible, backend, ranks, checkpointer), ranks, checkpointer
        )
    else:
        solution = _filtered_backprojection(scan, visible, backend, ranks)
    shape = VolumeSettings(shape=requested.shape, voxel_mm=requested.voxel_mm, center_mm=requested.center_mm)
    grid = {"shape": list(requested.shape), "voxel_mm": list(requested.voxel_mm)}
    return Reconstruction(
        volume=_present(solution.volume, visible, requested, scanner),
        grid=requested,
        config=scan.config.model_copy(update={"volume": shape, "reconstruction": solution.settings}),
        summary={
            "method": method,
            "backend": backend.name,
            **solution.summary,
            **_blur_summary(scan),
            **grid,
        },
        history=solution.history,
        misfit=solution.misfit,
    )
