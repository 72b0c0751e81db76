"""Reconstructs a corrected scan by the method that its config names."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.physics.mixture import at_reference
from cbct_mbir.projector import Backend
from cbct_mbir.recon.analytic.redundancy import warn_of_missing_arc
from cbct_mbir.recon.deblur import note_blur
from cbct_mbir.recon.learned.fdk import LearnedFdk, with_network
from cbct_mbir.recon.methods import FilteredBackprojection, LearnedBackprojection, ModelBased, SlabMethod
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.recon.sink import MemorySink, Sink
from cbct_mbir.recon.slab import Record
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.steering import Steering
from cbct_mbir.recon.support.field_of_view import requested_grid, visible_grid
from cbct_mbir.recon.tuning.method import choose_method
from cbct_mbir.recon.tuning.strength import tuned
from cbct_mbir.runtime.arrays import Doubles, Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.scan import Scan
from cbct_mbir.settings import Config, VolumeSettings
from cbct_mbir.settings.reconstruction import THRESHOLD_METHODS, Method

log = logging.getLogger(__name__)

RAN_OUT = (
    "Not converged after %d iterations: the estimated error is %.2g and the tolerance %g. "
    "Raise reconstruction.max_iterations, or ask for a coarser resolution."
)
STALLED = (
    "Not converged: after %d iterations, single precision takes the solve no further. The estimated "
    "error is %.2g, and the tolerance %g."
)
UNSETTLED = (
    "Not converged after %d iterations: the estimated error is %.2g and the tolerance %g. With some "
    "denoisers as `prior`, a solve never settles. Try a larger reconstruction.beta, or more iterations."
)
OVERRULED = "a `prior` that overrules the data"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The record of what made a volume."""

    grid: Grid
    config: Config  # includes every choice and estimate
    summary: dict[str, Any]
    history: dict[str, Doubles]  # one value an iteration
    misfit: Misfit | None = None  # only a solve has one
    before: list[Floats]  # the middle slices along z, y and x of a network's input, if there was one

    def warn_if_unsound(self, sought: Collection[str]) -> None:
        """Warn, once for all the slabs, if a solve did not converge or does not explain its data.

        `sought` are the settings that were estimated, which no warning advises.
        """
        settings, iterations = self.config.reconstruction, self.summary["iterations"]
        has_denoiser = self.summary.get("penalty") == "denoiser"
        is_over = self.summary["converged"] or self.summary.get("stopped")
        if settings.tolerance and settings.solver == "preconditioned" and not is_over:
            message = RAN_OUT if iterations >= settings.max_iterations else STALLED
            message = UNSETTLED if has_denoiser else message
            warn(message, iterations, self.summary["estimated_error"] or math.inf, settings.tolerance)
        if self.misfit:
            self.misfit.warn_if_high(sought, OVERRULED if has_denoiser else None)


@dataclass(frozen=True, kw_only=True)
class Reconstruction(Outcome):
    """A volume in memory, with its record."""

    volume: Floats  # [z, y, x] in 1/mm


def _method_in_effect(scan: Scan) -> Method:
    """The method that the volume amounts to, given what was done to the frames before."""
    method, was_wiener = scan.config.reconstruction.method, scan.config.deblur.method == "wiener"
    if scan.deblurred and method == "wiener-fdk" and not was_wiener:
        raise InputError("wiener-fdk does its own deblurring. Give it the scan before `deblur`.")
    if method != "fdk":
        note_blur(scan)
    elif scan.deblurred and (scan.blur or was_wiener):
        method = "wiener-fdk" if was_wiener else "deblurred-fdk"
        warn("The input is already deblurred, so fdk gives the result of %s.", method)
    return method


def _blur_summary(scan: Scan) -> dict[str, Any]:
    deblurs = scan.config.reconstruction.method in THRESHOLD_METHODS and scan.blur
    return {**scan.blur.widths_mm(), "deblur_threshold": scan.config.deblur.cutoff if deblurs else None}


@dataclass(frozen=True, kw_only=True)
class Task:
    """A reconstruction whose grid, method and strength are settled. All ranks make the same calls."""

    scan: Scan
    requested: Grid
    visible: Grid  # the part of `requested` that the detector sees; slabs index its slices
    method: SlabMethod
    ranks: Communicator
    summary: dict[str, Any]  # the summary's fields that are known before the run

    @classmethod
    def of(
        cls,
        scan: Scan,
        backend: Backend,
        ranks: Communicator = SINGLE_PROCESS,
        steering: Steering | None = None,
    ) -> Self:
        """Choose the grid, method and strength for a scan. Reads only a few views, unless it trains."""
        scanner = scan.scanner
        if scanner.views < ranks.size:
            raise InputError(f"There are {ranks.size} ranks but only {scanner.views} views to share out.")
        warn_of_missing_arc(scanner)
        requested = requested_grid(scanner, scan.config.volume)
        visible = visible_grid(scanner, requested)
        if visible.shape[0] < requested.shape[0]:
            unseen = requested.shape[0] - visible.shape[0]
            warn("%d slices lie above or below what the detector sees, and are left at zero.", unseen)

        scan = choose_method(scan)
        if steering:
            steering.check(scan.config.reconstruction)
        summary: dict[str, Any] = {"method": _method_in_effect(scan), "backend": backend.name}
        learned = None
        if scan.config.reconstruction.is_learned:
            scan = with_network(scan, visible, ranks)
            settings = scan.config.reconstruction
            if settings.prior_weight or not settings.is_iterative:
                learned = LearnedFdk.of(scan, visible, backend, ranks)
        summary["learned"] = learned is not None
        method: SlabMethod
        if scan.config.reconstruction.is_iterative:
            scan, noise_at = tuned(scan, requested.voxel_mm)
            method = ModelBased(scan, requested, visible, noise_at, learned, backend, ranks, steering)
        elif learned:
            method = LearnedBackprojection(learned, requested, visible)
        else:
            method = FilteredBackprojection(scan, visible, backend, ranks)
        method.extent.truncation.warn_if_interior()
        return cls(
            scan=scan, requested=requested, visible=visible, method=method, ranks=ranks, summary=summary
        )

    def _whole_sections(self, sections: list[Floats]) -> list[Floats]:
        """The slabs' joined sections, with zeros where the requested grid has more slices."""
        first = self.requested.place_of(self.visible)[2].start
        wholes = [
            np.zeros(np.delete(self.requested.shape, normal), np.float32) for normal in range(len(sections))
        ]
        for whole, section, start in zip(wholes, sections, (0, first, first), strict=False):
            whole[start : start + len(section)] = section
        return [at_reference(whole[None], self.scan.config.scan)[0] for whole in wholes]

    def outcome(self, slabs: Sequence[Record]) -> Outcome:
        """Join the slabs' records, lowest first, into the volume's."""
        record, grid = Record.joined(slabs), self.requested
        volume = VolumeSettings(shape=grid.shape, voxel_mm=grid.voxel_mm, center_mm=grid.center_mm)
        sizes = {"shape": list(grid.shape), "voxel_mm": list(grid.voxel_mm), "slabs": len(slabs)}
        return Outcome(
            grid=grid,
            config=self.scan.config.model_copy(update={"volume": volume, "reconstruction": record.settings}),
            summary={**self.summary, **record.summary, **_blur_summary(self.scan), **sizes},
            history=record.history,
            misfit=record.misfit,
            before=self._whole_sections(record.before),
        )

    def run(self, slabs: Sequence[slice], sink: Sink, checkpointer: Checkpointer) -> Outcome:
        """Reconstruct these slabs of the visible grid into the sink. Only rank 0's sink receives slices."""
        is_one_piece = len(slabs) == 1 and not sink.records
        for number, slices in enumerate(slabs, 1):
            if not is_one_piece:
                log.info("Slab %d of %d: slices %d to %d.", number, len(slabs), slices.start, slices.stop - 1)
            slab = self.method.slab(slices, checkpointer)
            sink.begin_slab(slab)
            for first, values in slab.presented(
                self.requested, self.scan.scanner.field_radius_mm, self.ranks
            ):
                sink.write(first, at_reference(values, self.scan.config.scan))
            sink.end_slab(slab)
            del slab  # free its memory before the next is made
            self.ranks.allgather(None)  # no rank saves the next slab's solve before this one is safe
        # Only rank 0 knows the slabs of a run that was resumed.
        outcome = self.outcome(self.ranks.from_root(lambda: sink.records))
        outcome.warn_if_unsound(self.scan.sought)
        return outcome

    def in_memory(self, slabs: Sequence[slice], checkpointer: Checkpointer) -> Reconstruction:
        """Reconstruct these slabs as `run` does, into an array."""
        sink = MemorySink(self.requested)
        return Reconstruction(volume=sink.volume, **vars(self.run(slabs, sink, checkpointer)))


def reconstruct(
    scan: Scan,
    backend: Backend,
    ranks: Communicator = SINGLE_PROCESS,
    checkpointer: Checkpointer | None = None,
) -> Reconstruction:
    """Reconstruct a corrected scan in one piece, and in memory."""
    task = Task.of(scan, backend, ranks)
    return task.in_memory([slice(0, task.visible.shape[0])], checkpointer or Checkpointer())
