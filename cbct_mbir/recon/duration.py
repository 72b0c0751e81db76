"""Estimates how long a reconstruction will take, from rates measured on the user's machine."""

import math
from typing import NamedTuple, Self

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan
from cbct_mbir.projector.bundles import Bundles
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.rates import measure_rates
from cbct_mbir.recon.memory import LIBRARIES, Workload
from cbct_mbir.recon.support.region import Support
from cbct_mbir.runtime.arrays import FLOAT_BYTES

# Scans take from half to twice as many, and those with metal more.
USUAL_ITERATIONS, HUBER_ITERATIONS = 8, 14
MEASURING_SECONDS = 0.02  # the least that a measured projection takes
# On a CPU, setting up a column of voxels costs as much as this many of its slices. Fan-beam is little but
# that.
COLUMN_SLICES, FAN_SLICES = 14, 11
UNSHARED_COST = 1.5  # a projection whose views share no footprints, over one whose views do
# The cost of work other than projection, in cosine transforms of as many values: reading and filtering a
# pixel, with and without deblurring; an iteration's work on a pixel or voxel; and on a voxel with Huber's
# penalty. `make bench BENCH=promises` compares the estimates with real jobs.
READING, PLAIN_READING, ITERATING, HUBER_ITERATING = 15, 5, 10, 50
DENOISING, TRAINING = 250, 1.2e10  # likewise, the network's work on a voxel, and all of its training
DEPTH_COST = 3  # an iteration with system.extended_source, over one without


def _seen(work: Workload, grid: Grid | None, radius_mm: float) -> float:
    """The voxel-views of one pass over a grid."""
    if not grid:
        return 0.0
    columns = min(grid.shape[1] * grid.shape[2], math.pi * radius_mm**2 / math.prod(grid.voxel_mm[1:]))
    return columns * grid.shape[0] * work.scanner.views_per_voxel


def _cpu_cost(work: Workload, grid: Grid, cube_side: float) -> float:
    """A CPU's time for a voxel-view of this grid, over its time for one of the cube that was measured."""
    slices = FAN_SLICES if work.scanner.is_fan_beam else grid.shape[0] + COLUMN_SLICES
    return slices / grid.shape[0] / (1 + COLUMN_SLICES / cube_side)


def _shares_footprints(scanner: Scanner) -> bool:
    """Whether most views have another half a turn away, on an orbit that repeats."""
    places = np.unique(np.round(np.mod(scanner.angles_deg, 180), 4) % 180)
    return scanner.poses is None and len(places) < 0.75 * scanner.views


def _fdk_cost(work: Workload, support: Support) -> float:
    """A CPU's time for FDK of this support, over that of the exact backprojection."""
    if not work.config.reconstruction.bundle_views or len(set(work.scanner.angles_deg)) < 2:
        return 1.0
    bundles = Bundles.suiting(
        Plan(scanner=work.scanner, grid=support.working, radius_mm=work.scanner.field_radius_mm)
    )
    return bundles.cost if bundles else 1.0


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
    cube_side: float | None = None  # of the cube on which a CPU was measured; None for a GPU

    @classmethod
    def measured(cls, work: Workload, slabs: list[slice], backend: Backend) -> Self:
        """Measure this machine."""
        # A fast machine reaches large cubes, which must not take more memory than the slabs will.
        room = max(map(work.bytes_needed, slabs)) - LIBRARIES
        rates = measure_rates(backend, MEASURING_SECONDS, room)
        host = rates if backend.name == "cpu" else measure_rates(CpuBackend(), MEASURING_SECONDS, room)
        kinds = ("forward", "back", "fdk")
        seconds = [1e-9 / rates[f"{kind}_giga_voxel_views_per_s"] for kind in kinds]
        seconds += [1e-9 * FLOAT_BYTES / each["cosine_transform_gb_per_s"] for each in (rates, host)]
        seconds.append(1e-9 * FLOAT_BYTES / rates.get("to_device_gb_per_s", math.inf))
        return cls._make([*seconds, rates["cube_side"] if backend.name == "cpu" else None])


# Assumed, and not measured, so that a job is cut the same way in every run: a GPU half as fast as the
# estimates for an A100 in docs/explanations/gpu-code.md, beside eight cores, on a bus of 12 GB/s.
TYPICAL_GPU_NODE = Rates(1 / 90e9, 1 / 90e9, 1 / 150e9, 0.1e-9, 1.3e-9, 0.33e-9)


def estimated_seconds(
    work: Workload, slabs: list[slice], rates: Rates, device_bytes: float = math.inf
) -> float:
    """Estimate the time to reconstruct a scan that is calibrated. It guesses the iterations.

    A solve that needs more than `device_bytes` of a GPU keeps its arrays on the host.
    """
    settings, on_host = work.config.reconstruction, rates.on_host
    usual = HUBER_ITERATIONS if settings.keeps_edges else USUAL_ITERATIONS
    iterations = min(usual, settings.max_iterations) if settings.tolerance else settings.max_iterations

    if work.config.system.extended_source and settings.method in ("auto", "one-stage"):
        iterations *= DEPTH_COST

    total, reading = 0.0, PLAIN_READING if settings.method == "fdk" else READING
    for slab in slabs:
        support = work.support(slab)
        own, around = (
            _seen(work, grid, support.radius_mm) for grid in (support.working, support.surroundings)
        )
        pixels = work.scanner.views * (support.rows.stop - support.rows.start) * work.scanner.shape[1]
        voxels = math.prod(support.working.shape)
        backprojected = max(own, around)
        if rates.cube_side:
            cost = _cpu_cost(work, support.working, rates.cube_side)
            backprojected *= cost * _fdk_cost(work, support)
            cost *= 1 if work.scanner.is_fan_beam or _shares_footprints(work.scanner) else UNSHARED_COST
            own, around = cost * own, cost * around
        total += reading * on_host * pixels + rates.fdk * backprojected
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
