"""From a corrected scan to a volume, by the method that its config names."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.geometry.coverage import Coverage
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.fdk import RampFilter, fdk
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import blur_of, deblurred, integral_reader, note_blur, select_rows
from cbct_mbir.recon.iterative import Solution, solve
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.support.grids import requested_grid, rows_seeing, visible_grid
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.threads import map_blocks
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, VolumeSettings

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    volume: Floats  # [z, y, x] in 1/mm
    grid: Grid
    config: Config  # resolved
    summary: dict[str, Any]
    history: dict[str, Doubles]  # one value an iteration


def _filtered_backprojection(scan: Scan, visible: Grid, backend: Backend, ranks: Communicator) -> Floats:
    radius = scan.scanner.field_radius_mm
    choose = deblurred if scan.config.reconstruction.method == "deblurred-fdk" else select_rows
    seen = choose(scan, rows_seeing(scan.scanner, visible, radius))
    integrals = integral_reader(seen)
    truncation = Truncation.measure(seen.scanner, sample_profiles(seen.scanner, integrals, ranks))
    ramp = RampFilter(seen.scanner, truncation, scan.config.reconstruction.window)
    return fdk(ramp, integrals, visible, radius, backend, ranks)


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


def _solve_summary(solution: Solution) -> dict[str, Any]:
    settings = solution.settings
    converged = solution.error <= settings.tolerance
    if not converged and settings.tolerance and settings.solver == "preconditioned":
        log.warning(
            "Not converged after %d iterations: the estimated error is %.2g and the tolerance %g. "
            "Raise reconstruction.max_iterations, or ask for a coarser resolution.",
            *(len(solution.steps), solution.error, settings.tolerance),
        )
    huber = {"huber_threshold_per_mm": settings.huber_threshold_per_mm} if settings.penalty == "huber" else {}
    return {
        "beta": solution.beta,
        "iterations": len(solution.steps),
        "converged": converged,
        "estimated_error": solution.error if math.isfinite(solution.error) else None,
        "resolution_mm": solution.resolution_mm,
        "resumed_from": solution.resumed_from,
        **huber,
    }


def reconstruct(
    scan: Scan,
    backend: Backend,
    ranks: Communicator = SINGLE_PROCESS,
    checkpointer: Checkpointer | None = None,
) -> Reconstruction:
    scanner, settings = scan.scanner, scan.config.reconstruction
    if scanner.views < ranks.size:
        raise InputError(f"There are {ranks.size} ranks but only {scanner.views} views to share out.")
    Coverage(scanner).warn_of_missing_arc()
    requested = requested_grid(scanner, scan.config.volume)
    visible = visible_grid(scanner, requested)
    if visible.shape[0] < requested.shape[0]:
        unseen = requested.shape[0] - visible.shape[0]
        log.warning("%d slices lie above or below what the detector sees, and are left at zero.", unseen)

    method = settings.method
    if method != "fdk":
        note_blur(scan)
    elif scan.deblurred and blur_of(scan):
        log.warning("The input is already deblurred, so fdk gives the result of deblurred-fdk.")
        method = "deblurred-fdk"

    summary: dict[str, Any] = {"method": method, "backend": backend.name}
    history: dict[str, Doubles] = {}
    if settings.is_iterative:
        solution = solve(scan, requested, visible, backend, ranks, checkpointer or Checkpointer())
        volume, settings = solution.volume, solution.settings
        summary |= _solve_summary(solution)
        history = {"cost": np.array(solution.costs), "step": np.array(solution.steps)}
    else:
        volume = _filtered_backprojection(scan, visible, backend, ranks)
        summary |= {"beta": None, "iterations": 0, "converged": True}
    shape = VolumeSettings(shape=requested.shape, voxel_mm=requested.voxel_mm, center_mm=requested.center_mm)
    return Reconstruction(
        volume=_present(volume, visible, requested, scanner),
        grid=requested,
        config=scan.config.model_copy(update={"volume": shape, "reconstruction": settings}),
        summary=summary | {"shape": list(requested.shape), "voxel_mm": list(requested.voxel_mm)},
        history=history,
    )
