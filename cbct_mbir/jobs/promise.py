"""The time that `inspect` promises for a whole job: its start, its estimates and its reconstruction."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from cbct_mbir.estimate import Request
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.projector import Backend
from cbct_mbir.projector.rates import quickest_seconds
from cbct_mbir.recon.duration import Rates, estimated_seconds
from cbct_mbir.recon.tuning.method import with_auto_penalty
from cbct_mbir.runtime.threads import thread_count
from cbct_mbir.scan import RawScan

# The work that comes before a reconstruction, in values that one core would transform in that time.
STARTING = 4e8  # the libraries, the checks, the choice of a method, and the picture
SURVEYING = 1.2  # a pixel of the frames
ESTIMATING = 9e8  # the fits to coarse frames, for a scan of at least `COARSE_PIXELS`
COARSE_PIXELS = 1e7
SPOT_SLICES = 1.0  # a voxel-view of the slices that show the focal spot
FITTING_MOTION = 8e9
SAMPLED_VIEWS = 3


def _seconds_a_value() -> float:
    """The time in which one core takes one value through a cosine transform in three dimensions."""
    values = np.ones((64, 64, 64), np.float32)
    return quickest_seconds([partial(fft.dctn, values)] * 5) / values.size


def _seconds_to_read(raw: RawScan) -> float:
    """The time to decode every frame once, judged from a few."""
    views = np.linspace(0, raw.shape[0] - 1, SAMPLED_VIEWS).astype(int).tolist()
    return quickest_seconds(partial(raw.read, slice(view, view + 1)) for view in views) * raw.shape[0]


def promised(planner: Planner, slabs: list[slice], backend: Backend) -> dict[str, Any]:
    """The plan for these slabs, with the time of the whole job, both with `--auto` and without it.

    Only the estimates can tell whether the object moved, so the time of that fit is given apart.
    """
    work, raw = planner.work, planner.raw
    rates, unit, reading = Rates.measured(work, slabs, backend), _seconds_a_value(), _seconds_to_read(raw)
    views, _, columns = work.scanner.frames_shape
    pixels = math.prod(work.scanner.frames_shape)
    coarse_share = math.sqrt(min(pixels / COARSE_PIXELS, 1))

    def seconds(*, auto: bool) -> float:
        config = with_auto_penalty(work.config) if auto else work.config
        own = replace(planner, work=replace(work, config=config))
        values = STARTING + SURVEYING * pixels / thread_count()
        if Request.of(raw, work.config, auto=auto).needs_sample:
            values += ESTIMATING * coarse_share + SPOT_SLICES * views * columns**2
        own_slabs = slabs if config is work.config else own.slabs() or slabs
        solving = estimated_seconds(own.work, own_slabs, rates, planner.device_bytes)
        return solving + unit * values + reading

    times = {
        "estimated_seconds": seconds(auto=True),
        "seconds_without_auto": seconds(auto=False),
        "more_seconds_if_it_moved": unit * FITTING_MOTION * coarse_share,
    }
    return planner.describe(slabs, backend, rates) | {
        key: float(f"{each:.2g}") for key, each in times.items()
    }
