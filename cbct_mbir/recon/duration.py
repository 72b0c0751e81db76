"""Estimates how long a reconstruction will take, from rates measured on the user's machine."""

import math
from typing import NamedTuple, Self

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


class Rates(NamedTuple):
    """The seconds that a machine takes for one unit of each kind of work."""

    forward: float  # a voxel-view
    back: float
    fdk: float
    transform: float  # a voxel of a cosine transform, on the back end
    on_host: float  # the same, on the CPU
    crossing: float  # a value, to or from a GPU

    @classmethod
    def measured(cls, work: Workload, slabs: list[slice], backend: Backend) -> Self:
        """Measure this machine, for as long as the job is worth."""
        size = voxel_views(work, slabs)
        measuring = float(np.clip(size / VOXEL_VIEWS_A_MEASURING_SECOND, *MEASURING_SECONDS))
        # A fast machine reaches large cubes, which must not take more memory than the slabs will.
        room = max(map(work.bytes_needed, slabs)) - LIBRARIES
        rates = measure_rates(backend, measuring, room)
        host = rates if backend.name == "cpu" else measure_rates(CpuBackend(), MEASURING_SECONDS[0], room)
        kinds = ("forward", "back", "fdk")
        seconds = [1e-9 / rates[f"{kind}_giga_voxel_views_per_s"] for kind in kinds]
        seconds += [1e-9 * FLOAT_BYTES / each["cosine_transform_gb_per_s"] for each in (rates, host)]
        return cls._make([*seconds, 1e-9 * FLOAT_BYTES / rates.get("to_device_gb_per_s", math.inf)])


# Assumed, and not measured, so that a job is cut the same way in every run: a GPU half as fast as the
# estimates for an A100 in docs/gpu.md, beside eight cores, on a bus of 12 GB/s.
TYPICAL_GPU_NODE = Rates(1 / 90e9, 1 / 90e9, 1 / 150e9, 0.1e-9, 1.3e-9, 0.33e-9)


def estimated_seconds(
    work: Workload, slabs: list[slice], rates: Rates, device_bytes: float = math.inf
) -> float:
    """Estimate the reconstruction's run time. It leaves out calibration, and guesses the iterations.

    A solve that needs more than `device_bytes` of a GPU keeps its arrays on the host.
    """
    settings, on_host = work.config.reconstruction, rates.on_host
    usual = HUBER_ITERATIONS if settings.keeps_edges else USUAL_ITERATIONS
    iterations = min(usual, settings.max_iterations) if settings.tolerance else settings.max_iterations

    if work.config.system.extended_source and settings.method in ("auto", "one-stage"):
        iterations *= DEPTH_COST

    total = 0.0
    for slab in slabs:
        support = work.support(slab)
        own, around = (
            _seen(work, grid, support.radius_mm) for grid in (support.working, support.surroundings)
        )
        pixels = work.scanner.views * (support.rows.stop - support.rows.start) * work.scanner.shape[1]
        voxels = math.prod(support.working.shape)
        total += READING * on_host * pixels + rates.fdk * max(own, around)
        if settings.is_learned:
            total += DENOISING * rates.transform * voxels
        if settings.is_iterative:
            transforms = (
                ITERATING * pixels + (HUBER_ITERATING if settings.keeps_edges else ITERATING) * voxels
            )
            arrays = rates.transform * transforms
            if not work.fits_device(slab, device_bytes):
                arrays = on_host * transforms + rates.crossing * 2 * (pixels + voxels)
            total += rates.forward * around + (iterations + 1) * ((rates.forward + rates.back) * own + arrays)
    return total / work.rank_count + TRAINING * on_host * (settings.is_learned and not settings.network)
