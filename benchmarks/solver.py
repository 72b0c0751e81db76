"""Measures how fast the solver converges, and what batching several solves saves."""

import time
from argparse import Namespace
from functools import partial

import numpy as np

from benchmarks.ours import Rows, Stopwatch
from benchmarks.workloads import timed
from cbct_mbir.projector.batch import run_batched
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.scan import Scan
from tests import oracle
from tests.builders import relative_error, scan_of


def _disc_scan(**settings: object) -> Scan:
    exact = oracle.Scanner(600.0, 1200.0, (1, 900), (0.14, 0.14), np.arange(360.0))
    photons = oracle.detect(oracle.line_integrals(exact, oracle.DISCS), exact.pixel, 0.34, 0.7)[1]
    system = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "readout_noise_photons": 1.9}
    return scan_of(
        exact,
        photons,
        system=system,
        volume={"shape": (1, 500, 500), "voxel_mm": 0.1},
        reconstruction=settings,
    )


def _approach(scan: Scan, kept: int, limit: np.ndarray | None = None) -> tuple[list, list, np.ndarray]:
    """Solve, and return the error and CPU seconds after each of the first `kept` iterations, and `limit`.

    Errors are relative to the image `limit`, which by default is the solve's own result.
    """
    images = []

    def keep(state: SolverState) -> None:
        if len(images) < kept:
            images.append(state.volume.copy())

    watch = Stopwatch(time.process_time, keep)
    result = reconstruct(scan, watch, checkpointer=watch)
    limit = result.volume.transpose(1, 2, 0) if limit is None else limit
    place = watch.solved_grid.place_of(result.grid)  # the solve has a margin
    seen = limit != 0
    errors = [relative_error(image[place][seen], limit[seen]) for image in images]
    return errors, watch.marks[1:], limit


def _first_within(errors: list[float], bound: float) -> int:
    return next(count for count, error in enumerate(errors, 1) if error < bound)


def convergence(_: Namespace) -> Rows:
    for beta, iterations in ((3e4, 90), (3e5, 30)):
        errors, _, limit = _approach(
            _disc_scan(beta=beta, tolerance=0, max_iterations=iterations), iterations
        )
        count = _first_within(errors, 1e-3)
        yield f"Iterations to 0.1% of converged, disc case d at beta {beta:g}", str(count)
    errors, seconds, _ = _approach(_disc_scan(beta=beta, tolerance=1e-3), 30, limit)
    plain_errors, plain_seconds, _ = _approach(
        _disc_scan(beta=beta, solver="nested-cg", max_iterations=120), 120, limit
    )
    count, plain_count = _first_within(errors, 1e-3), _first_within(plain_errors, 1e-3)
    yield (
        f"Time to that image against plain nested CG ({plain_count} iterations)",
        f"{plain_seconds[plain_count - 1] / seconds[count - 1]:.1f} times",
    )


def batching(_: Namespace) -> Rows:
    jobs = [
        partial(reconstruct, _disc_scan(beta=3e5 * 1.5**k, tolerance=0, max_iterations=10)) for k in range(8)
    ]
    alone, together = (
        timed(lambda: jobs[0](CpuBackend()), 1),
        timed(lambda: list(run_batched(jobs, CpuBackend())), 1),
    )
    yield "A solve in a batch of eight, over its cost alone", f"{together / 8 / alone:.2f}"
