"""How fast a back end projects, measured on this machine."""

import math
import time
from collections.abc import Callable, Iterable

import numpy as np

from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector.interface import Backend, Plan
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array
from cbct_mbir.runtime.blocks import on_host

SIDES = (32, 64, 128, 256, 512)  # of the test cube, in voxels; the first that takes long enough is used
VIEWS = 64


def _plan(side: int) -> Plan:
    """A plan for a cube of `side` voxels each way, whose voxels are the size of a pixel at the axis."""
    scanner = Scanner(
        source_to_axis_mm=4.0 * side,
        source_to_detector_mm=8.0 * side,
        shape=(side, side),
        pixel_mm=(2.0, 2.0),
        angles_deg=tuple(np.arange(VIEWS) * 360 / VIEWS + 1),
        axis_column=(side - 1) / 2,
        central_row=(side - 1) / 2,
    )
    return Plan(
        scanner=scanner, grid=Grid(shape=(side, side, side), voxel_mm=(1.0, 1.0, 1.0)), radius_mm=side / 2
    )


def _floats_held(side: int) -> int:
    """The most floats that measuring a cube holds: three volumes, and three stacks of frames."""
    return 3 * side**3 + 3 * VIEWS * side**2


def quickest_seconds(runs: Iterable[Callable[[], object]]) -> float:
    """The time of the quickest of these runs, which other work on the machine has disturbed least."""
    times = []
    for run in runs:
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return min(times)


def _seconds(work: Callable[[], Array]) -> float:
    """Time `work`, as the faster of two runs. Fetching one value makes it wait for a GPU to finish."""
    return quickest_seconds([lambda: on_host(work()[0, 0, :1])] * 2)


def _rates(backend: Backend, side: int) -> tuple[dict[str, float], float]:
    """Measure the rates on a cube of this side. Also returns the seconds of one forward projection."""
    plan, ops = _plan(side), backend.array_ops(_floats_held(side), side**2, 8)
    projector, values = backend.projector(plan), np.ones(plan.grid.native_shape, np.float32)
    volume, frames = ops.put(values), ops.put(np.ones(plan.scanner.frames_shape, np.float32))

    def fdk() -> Array:
        projector.accumulate_fdk(frames, slice(None), volume)
        return volume

    works = {
        "forward": lambda: projector.forward(volume),
        "back": lambda: projector.adjoint(frames),
        "fdk": fdk,
    }
    seconds = {name: _seconds(work) for name, work in works.items()}
    voxel_views = int(plan.takes_part().sum()) * side * VIEWS
    rates = {f"{name}_giga_voxel_views_per_s": 1e-9 * voxel_views / taken for name, taken in seconds.items()}
    gigabytes = 1e-9 * FLOAT_BYTES * values.size
    rates["cosine_transform_gb_per_s"] = gigabytes / _seconds(lambda: ops.cosine_transform(volume))
    if volume is not values:
        rates["to_device_gb_per_s"] = gigabytes / _seconds(lambda: ops.put(values))
        rates["from_device_gb_per_s"] = gigabytes / _seconds(lambda: on_host(volume))
    return rates, seconds["forward"]


def measure_rates(
    backend: Backend, least_seconds: float = 0.15, most_bytes: float = math.inf
) -> dict[str, float]:
    """Measure how fast a back end projects, transforms and copies arrays.

    It tries ever larger cubes until a projection takes `least_seconds`, or the next would take more memory
    than `most_bytes`. It returns the last one's rates.
    """
    fitting = [side for side in SIDES if FLOAT_BYTES * _floats_held(side) <= most_bytes]
    for side in fitting or SIDES[:1]:
        rates, seconds = _rates(backend, side)
        if seconds >= least_seconds:
            break
    return {"cube_side": side, **{name: float(f"{rate:.3g}") for name, rate in rates.items()}}
