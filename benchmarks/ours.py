"""Sets up cbct-mbir's own projector and solver for the benchmark workloads."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from benchmarks.workloads import Contender, Workload
from cbct_mbir.geometry import Grid, Scanner
from cbct_mbir.projector import Backend, Plan, Projector
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.recon import reconstruct
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config

BLUR = {"detector_blur_fwhm_mm": 0.34, "source_blur_fwhm_mm": 0.7, "readout_noise_photons": 1.9}
ATTENUATION = 0.02
FIXED = {"tolerance": 0, "max_iterations": 2}

Rows = Iterator[tuple[str, str]]  # what was measured, and the figure


def plan_of(work: Workload) -> Plan:
    scanner = Scanner(
        source_to_axis_mm=work.source_to_axis,
        source_to_detector_mm=work.source_to_detector,
        shape=(work.rows, work.columns),
        pixel_mm=(work.pixel, work.pixel),
        angles_deg=tuple(work.degrees),
        axis_column=(work.columns - 1) / 2,
        central_row=(work.rows - 1) / 2,
    )
    return Plan(
        scanner=scanner, grid=Grid(shape=(work.slices, work.width, work.width), voxel_mm=(work.voxel,) * 3)
    )


def ball_scan(work: Workload, **settings: object) -> Scan:
    plan, frames = plan_of(work), np.exp(-ATTENUATION * work.chords())
    volume = {"shape": plan.grid.shape, "voxel_mm": work.voxel}
    settings = {"method": "correlated", "resolution_mm": "nominal", **settings}
    config = Config.model_validate({"system": BLUR, "volume": volume, "reconstruction": settings})
    return Scan(
        scanner=plan.scanner,
        system=config.system,
        air_photons=1e6,
        transmission=lambda views: frames[views].copy(),
        config=config,
    )


def contender(work: Workload, backend: Backend) -> Contender:
    """Wrap our operators as a `Contender`.

    FDK is the whole pipeline, from transmission to the volume in the axis order that users get.
    """
    projector, scan = backend.projector(plan_of(work)), ball_scan(work, method="fdk")

    def fdk(_: np.ndarray) -> np.ndarray:
        return reconstruct(scan, backend).volume.transpose(1, 2, 0) / ATTENUATION

    return Contender(projector.forward, projector.adjoint, fdk, axes=(1, 2, 0))


class Stopwatch(Checkpointer, CpuBackend):
    """Records when each iteration ends, and the solve's grid. Pass it as both back end and checkpointer."""

    def __init__(
        self,
        clock: Callable[[], float] = time.perf_counter,
        look: Callable[[SolverState], None] | None = None,
    ) -> None:
        CpuBackend.__init__(self)
        self.clock, self.look = clock, look
        self.ignored, self.started = 0.0, clock()
        self.marks: list[float] = []

    def upright_projector(self, plan: Plan) -> Projector:
        projector = super().upright_projector(plan)
        adjoint = projector.adjoint

        def noting_grid(frames: np.ndarray) -> np.ndarray:
            self.solved_grid = plan.grid  # only the solve takes the adjoint
            return adjoint(frames)

        projector.adjoint = noting_grid
        return projector

    def _mark(self) -> None:
        self.marks.append(self.clock() - self.started - self.ignored)

    @contextmanager
    def watching(self, state: SolverState) -> Iterator[None]:
        self._mark()
        yield

    def after_iteration(self, state: SolverState) -> None:
        self._mark()
        if self.look:
            start = self.clock()
            self.look(state)
            self.ignored += self.clock() - start

    def iteration(self) -> float:
        """Seconds for the quickest iteration."""
        return float(np.diff(self.marks).min())
