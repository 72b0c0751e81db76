"""Estimates how long a reconstruction will take, from rates measured on the user's machine."""

import math

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.projector import Backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.rates import measure_rates
from cbct_mbir.recon.memory import LIBRARIES, Workload
from cbct_mbir.runtime.arrays import FLOAT_BYTES

USUAL_ITERATIONS, HUBER_ITERATIONS = 10, 20  # simulations take half as many with the quadratic penalty
# The least and most time spent measuring rates, and a job's size that earns one second of it. A small test
# volume is slow for its size, so a large job is worth a longer measurement.
MEASURING_SECONDS, VOXEL_VIEWS_A_MEASURING_SECOND = (0.03, 0.2), 1e11
# The cost of work other than projection, in cosine transforms of as many values: reading and filtering a
# pixel; an iteration's work on a pixel or voxel; and on a voxel with Huber's penalty. From profiles of the
# jobs in docs/speed.md.
READING, ITERATING, HUBER_ITERATING = 30, 10, 50
DENOISING, TRAINING = 250, 1.2e10  # likewise, the network's work on a voxel, and all of its training
DEPTH_COST = 3  # an iteration with system.extended_source, over one without


def _seen(work: Workload, grid: Grid | None, radius_mm: float) -> float:
    """The voxel-views of one pass over a grid."""
    if not grid:
        return 0.0
    columns = min(grid.shape[1] * grid.shape[2], math.pi * radius_mm**2 / math.prod(grid.voxel_mm[1:]))
    return columns * grid.shape[0] * work.scanner.views_per_voxel


def voxel_views(work: Workload, slabs: list[slice]) -> float:
    """The voxels times views of one forward projection, summed over the slabs."""
    return sum(_seen(work, support.working, support.radius_mm) for support in map(work.support, slabs))


def estimated_seconds(work: Workload, slabs: list[slice], backend: Backend) -> float:
    """Estimate the reconstruction's run time. It leaves out calibration, and guesses the iterations."""
    measuring = float(np.clip(voxel_views(work, slabs) / VOXEL_VIEWS_A_MEASURING_SECOND, *MEASURING_SECONDS))
    # A fast machine reaches large cubes, which must not take more memory than the slabs will.
    room = max(map(work.bytes_needed, slabs)) - LIBRARIES
    rates, settings = measure_rates(backend, measuring, room), work.config.reconstruction
    forward, back, fdk = (
        1e-9 / rates[f"{name}_giga_voxel_views_per_s"] for name in ("forward", "back", "fdk")
    )
    transform = 1e-9 * FLOAT_BYTES / rates["cosine_transform_gb_per_s"]
    # Frames are read by the host, whatever the back end.
    host = rates if backend.name == "cpu" else measure_rates(CpuBackend(), MEASURING_SECONDS[0], room)
    on_host = 1e-9 * FLOAT_BYTES / host["cosine_transform_gb_per_s"]
    usual = HUBER_ITERATIONS if settings.keeps_edges else USUAL_ITERATIONS
    iterations = min(usual, settings.max_iterations) if settings.tolerance else settings.max_iterations

    if work.config.system.extended_source and settings.method in ("auto", "one-stage"):
        iterations *= DEPTH_COST

    total = 0.0
    for support in map(work.support, slabs):
        own, around = (
            _seen(work, grid, support.radius_mm) for grid in (support.working, support.surroundings)
        )
        pixels = work.scanner.views * (support.rows.stop - support.rows.start) * work.scanner.shape[1]
        total += READING * on_host * pixels + fdk * max(own, around)
        if settings.is_learned:
            total += DENOISING * on_host * math.prod(support.working.shape)
        if settings.is_iterative:
            voxels = math.prod(support.working.shape) * (
                HUBER_ITERATING if settings.keeps_edges else ITERATING
            )
            total += forward * around + (iterations + 1) * (
                (forward + back) * own + transform * (ITERATING * pixels + voxels)
            )
    return total / work.rank_count + TRAINING * on_host * (settings.is_learned and not settings.network)
