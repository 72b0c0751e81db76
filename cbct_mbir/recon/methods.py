"""The kinds of method, FDK, learned FDK and model-based, each of which reconstructs a volume slab by slab."""

import math
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np

from cbct_mbir.geometry import Grid
from cbct_mbir.physics.mixture import at_reference
from cbct_mbir.projector import Backend
from cbct_mbir.projector.warp import is_upright
from cbct_mbir.recon.analytic.fdk import fdk
from cbct_mbir.recon.analytic.ramp import RampFilter
from cbct_mbir.recon.analytic.shadow import sample_profiles
from cbct_mbir.recon.analytic.truncation import Truncation
from cbct_mbir.recon.deblur import deblurred, integral_reader, restored
from cbct_mbir.recon.learned.fdk import LearnedFdk
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.recon.problem import Problem, set_up
from cbct_mbir.recon.shared_setup import SharedSetup
from cbct_mbir.recon.slab import Record, Slab, middle_sections
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.plug_and_play import PlugAndPlay
from cbct_mbir.recon.solve.steering import Steering, StoppedError, Watcher, Window
from cbct_mbir.recon.solve.stopping import NoiseAt
from cbct_mbir.recon.support.field_of_view import rows_for_fdk, rows_seeing
from cbct_mbir.recon.support.region import ObjectExtent, find_support, overlapped
from cbct_mbir.recon.tuning.wiener import design_for_fdk
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import within
from cbct_mbir.scan import Scan

# The summary of a method that minimises nothing.
NO_SOLVE: dict[str, Any] = {
    "penalty": None,
    "beta": None,
    "iterations": 0,
    "converged": True,
    "misfit": None,
    "unexplained": None,
}


class SlabMethod(Protocol):
    """A method that reconstructs any slab of one volume. What it estimates, it estimates once for all."""

    extent: ObjectExtent

    def slab(self, slices: slice, checkpointer: Checkpointer) -> Slab:
        """Reconstruct these slices of the visible grid. Every rank must call it."""


class FilteredBackprojection(SlabMethod):
    """FDK, of frames that may be deblurred. A slab equals the same slices of a whole reconstruction."""

    def __init__(self, scan: Scan, visible: Grid, backend: Backend, ranks: Communicator) -> None:
        self.visible, self.backend, self.ranks = visible, backend, ranks
        settings, self.radius_mm = scan.config.reconstruction, scan.scanner.field_radius_mm
        self.rows = rows_seeing(scan.scanner, visible, self.radius_mm)
        summary = dict(NO_SOLVE)
        self.scan, self.wiener = scan, None
        if settings.method == "wiener-fdk" and not scan.deblurred:
            design = design_for_fdk(scan, visible.voxel_mm)
            seen, self.wiener = restored(scan, design.restoration, self.rows), design.restoration
            summary |= {"beta": design.beta, "resolution_mm": design.resolution_mm}
            settings = settings.model_copy(update={"beta": design.beta, "resolution_mm": None})
        elif settings.method == "deblurred-fdk":
            seen = deblurred(scan, self.rows)
        else:
            seen = scan.select_rows(self.rows)
        profiles = sample_profiles(seen.scanner, integral_reader(seen), ranks)
        self.seen, self.record = seen, Record(settings=settings, summary=summary)
        self.extent = ObjectExtent(Truncation.measure(seen.scanner, profiles), is_enclosed=False)

    def _seeing(self, grid: Grid) -> Scan:
        """The filtered rows from which this slab is made."""
        # A tilted frame is weighted by its middle row, so it stays whole.
        if grid == self.visible or not is_upright(self.seen.scanner):
            return self.seen
        rows = rows_for_fdk(self.seen.scanner, grid, self.radius_mm)
        if not self.wiener:  # the paper's threshold rings too far for a slab to be deblurred apart
            return self.seen.select_rows(rows)
        first = self.rows.start
        return restored(self.scan, self.wiener, slice(first + rows.start, first + rows.stop))

    def slab(self, slices: slice, checkpointer: Checkpointer) -> Slab:
        grid = self.visible.slices(slices)
        seen = self._seeing(grid)
        ramp = RampFilter(seen.scanner, self.extent.truncation, self.record.settings.window)
        volume = fdk(
            ramp,
            integral_reader(seen),
            grid,
            self.radius_mm,
            self.backend,
            self.ranks,
            bundle_views=self.record.settings.bundle_views,
        )
        return Slab(volume=volume, grid=grid, record=self.record)


class LearnedBackprojection(SlabMethod):
    """Deblurred FDK, cleaned by the scan's network. A slab equals the same slices of a whole volume."""

    def __init__(self, learned: LearnedFdk, requested: Grid, visible: Grid) -> None:
        self.learned, self.requested, self.visible = learned, requested, visible
        self.extent = ObjectExtent(learned.truncation, is_enclosed=False)

    def slab(self, slices: slice, checkpointer: Checkpointer) -> Slab:
        grid, scan = self.visible.slices(slices), self.learned.scan
        sections = partial(middle_sections, grid, self.requested, self.learned.ranks)
        volume, before = self.learned.volume(grid, scan.scanner.field_radius_mm, sections, skips_corners=True)
        record = Record(settings=scan.config.reconstruction, summary=dict(NO_SOLVE), before=before)
        return Slab(volume=volume, grid=grid, record=record)


def _iterate(problem: Problem, checkpointer: Checkpointer) -> dict[str, Any]:
    """Run the solve, and return its summary."""
    settings, state = problem.settings, problem.state
    tolerance = settings.allowed_error if settings.solver == "preconditioned" else 0.0
    steered: dict[str, Any] = {}
    try:
        problem.solver.run(state, tolerance, settings.max_iterations, checkpointer)
    except StoppedError:
        steered["stopped"] = True
    if isinstance(problem.solver, PlugAndPlay):
        steered |= {"penalty": "denoiser", "rho": problem.solver.pull.rho}
    error = problem.solver.error(state)
    if tolerance and error > tolerance and state.iterations >= settings.max_iterations:
        checkpointer.ran_out(state)
    huber = {"huber_threshold_per_mm": settings.huber_threshold_per_mm} if settings.keeps_edges else {}
    return {
        "penalty": settings.penalty,
        "beta": problem.beta,
        "iterations": state.iterations,
        "converged": error <= settings.allowed_error,
        "tolerance": settings.allowed_error,
        "estimated_error": error if math.isfinite(error) else None,
        "resolution_mm": problem.resolution_mm,
        "resumed_from": problem.resumed_from,
        "misfit": None,
        "metal": problem.metal_rays is not None,
        **huber,
        **({"prior_weight": settings.prior_weight} if settings.is_learned else {}),
        **steered,
    }


class ModelBased(SlabMethod):
    """Iterative reconstruction. Each slab is solved with extra slices around it, so that no seam shows."""

    def __init__(
        self,
        scan: Scan,
        requested: Grid,
        visible: Grid,
        noise_at: NoiseAt | None,
        learned: LearnedFdk | None,
        backend: Backend,
        ranks: Communicator,
        steering: Steering | None = None,
    ) -> None:
        """With `noise_at`, the tolerance follows from the volume's noise. `learned` makes the prior image."""
        self.learned, self.steering = learned, steering
        self.scan, self.requested, self.visible, self.noise_at = scan, requested, visible, noise_at
        self.backend, self.ranks, self.extent = backend, ranks, ObjectExtent.of(scan, visible, ranks)

    @cached_property
    def _shared(self) -> SharedSetup:
        return SharedSetup.of(self.scan, self.visible, self.extent, self.backend, self.ranks)

    def _misfit(self, problem: Problem, slices: slice) -> Misfit:
        """The misfit in the detector rows of these slices. The other rows are judged with other slabs."""
        scan, visible = self.scan, self.visible
        rows = find_support(scan, self.requested, visible, self.extent).rows
        misfit = Misfit.of(scan, problem, self.ranks, rows.stop - rows.start)
        low, high = visible.slices(slices).bounds_mm(0)
        return misfit.between(
            low if slices.start else -math.inf, high if slices.stop < visible.shape[0] else math.inf
        )

    def slab(self, slices: slice, checkpointer: Checkpointer) -> Slab:
        scan, ranks, kept = self.scan, self.ranks, self.visible.slices(slices)
        shared = None if kept == self.visible else self._shared
        checkpointer.begin_slab(slices if shared else None)
        support = find_support(
            scan, self.requested, overlapped(scan.scanner, self.visible, slices), self.extent
        )
        prior, before = None, list[Floats]()
        if self.learned:
            sections = partial(middle_sections, kept, self.requested, ranks)
            prior, before = self.learned.volume(support.working, support.radius_mm, sections)
        window = Window(
            requested=self.requested,
            visible=kept,
            working=support.working,
            field_radius_mm=scan.scanner.field_radius_mm,
        )
        problem = set_up(
            scan,
            support,
            self.extent.truncation,
            kept,
            self.backend,
            ranks,
            checkpointer,
            shared,
            self.noise_at,
            prior,
            (self.steering, window) if self.steering else None,
        )
        del prior  # a GPU has its own copy
        if self.steering and (callback := self.steering.callback):
            checkpointer = Watcher(window, lambda values: callback(at_reference(values, scan.config.scan)))
        summary, state = _iterate(problem, checkpointer), problem.state
        history = {"cost": np.array(state.costs), "step": np.array(state.steps)}
        record = Record(
            settings=problem.settings,
            summary=summary,
            history=history,
            misfit=self._misfit(problem, slices),
            before=before,
        )
        along_y, along_x, along_z = support.working.place_of(kept)
        own = within(along_y, ranks.own_part(support.working.shape[1]))
        return Slab(volume=on_host(state.volume[own, along_x, along_z]), grid=kept, record=record)
