"""Counts the bytes that an iteration's array work moves within a GPU's memory. Run it on the stand-in driver.

The kernels run as PTX, on a machine that counts each byte that a launch reads, and each that it writes. A
Fourier transform counts as one pass over its data for each axis. The projector's own kernels are left out.
"""

import ctypes
import logging
import math
import os
from dataclasses import dataclass

from benchmarks.ours import ball_scan
from benchmarks.workloads import Workload
from cbct_mbir.projector import Backend
from cbct_mbir.projector.backends import cuda_backend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.arrays import FLOAT_BYTES

ARRAY_KERNELS = "(?!forward|adjoint|fdk).*"
ITERATION = 4  # Huber's preconditioner works longer from one iteration to the next
# A small job in the proportions of a large one: its frames have 1.6 times the values of the solve's volume,
# and are so wide that their padding adds only a third. A few views are then enough.
SMALL = Workload(52, 38, 0.98, 256, 192, 0.388, 600, 1180, ball_radius=15, views=4)
CASES = {
    "The paper's method": {},
    "One-stage": {"method": "one-stage"},
    "Huber": {"penalty": "huber", "huber_threshold_per_mm": 1e-4},
}


class Report(ctypes.Structure):
    """`struct Report` of the stand-in."""

    _fields_ = tuple(
        (name, ctypes.c_size_t)
        for name in "to_device from_device peak allocations launches waits in_kernels in_transforms".split()  # noqa: SIM905
    )

    @classmethod
    def now(cls) -> "Report":
        """A copy of the counts as they stand."""
        return cls.from_buffer_copy(cls.in_dll(ctypes.CDLL("libcuda.so.1"), "stand_in_report"))


@dataclass(frozen=True)
class Traffic:
    """One iteration's launches, and the bytes that it moves, in volumes of the solve."""

    launches: int
    in_kernels: float
    in_transforms: float


class _Counter(Checkpointer):
    def __init__(self) -> None:
        self.reports: list[Report] = []

    def after_iteration(self, state: SolverState) -> None:
        state.volume.gpu.finish()
        self.reports.append(Report.now())
        self.shape = state.volume.shape
        os.environ["STAND_IN_PTX"] = ARRAY_KERNELS if state.iterations == ITERATION - 1 else ""


def traffic(backend: Backend, work: Workload = SMALL, **settings: object) -> Traffic:
    """Count the fourth iteration of a solve with these settings. The back end must have loaded PTX."""
    scan, counter = ball_scan(work, tolerance=0, max_iterations=ITERATION, **settings), _Counter()
    reconstruct(scan, backend, checkpointer=counter)
    (before, after), volume = counter.reports[-2:], FLOAT_BYTES * math.prod(counter.shape)
    return Traffic(
        after.launches - before.launches,
        (after.in_kernels - before.in_kernels) / volume,
        (after.in_transforms - before.in_transforms) / volume,
    )


def main() -> None:
    logging.disable()  # so few views leave a misfit, which does not matter here
    os.environ["STAND_IN_PTX"] = ""
    print("| Solve | Launches | Volumes moved by our kernels | By cuFFT | In all |")
    print("| --- | --- | --- | --- | --- |")
    for name, settings in CASES.items():
        found = traffic(cuda_backend(), **settings)
        parts = (found.in_kernels, found.in_transforms, found.in_kernels + found.in_transforms)
        print(f"| {name} | {found.launches} | {' | '.join(f'{part:.0f}' for part in parts)} |", flush=True)


if __name__ == "__main__":
    main()
