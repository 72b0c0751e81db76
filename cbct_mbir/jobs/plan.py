"""Cuts a job into slabs that fit the memory of the host and of a GPU, and estimates its time."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any, Self

from cbct_mbir.correct.stored_geometry import stored_scanner
from cbct_mbir.correct.upright import Upright
from cbct_mbir.errors import InputError
from cbct_mbir.estimate.frames.defects import AIR_PIXELS, AIR_VIEWS
from cbct_mbir.estimate.frames.survey import kept_bytes
from cbct_mbir.projector import Backend
from cbct_mbir.recon import Task
from cbct_mbir.recon.duration import TYPICAL_GPU_NODE, Rates, estimated_seconds, voxel_views
from cbct_mbir.recon.learned.sizes import Tiling
from cbct_mbir.recon.memory import LIBRARIES, Workload
from cbct_mbir.runtime.array_ops import HOST
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.memory import available_bytes, machine_bytes
from cbct_mbir.scan import RawScan
from cbct_mbir.selection import Selection
from cbct_mbir.settings import Config

log = logging.getLogger(__name__)

FRAME_WORK_BYTES = 40  # bytes per pixel of one stored frame: flat, dark, masks and temporaries
DEFECT_SEARCH_BYTES = 16  # bytes per pixel of the views that are searched for air and defects
USUAL_SHARE = 0.85  # the share of memory to aim for; the system and its file cache need the rest
LONG_JOB = 1e10  # voxel-views; a smaller one is over before a plan is worth reading


@dataclass(frozen=True, kw_only=True)
class Planner:
    """Plans a job's slabs from its sizes and the memory that each process has."""

    raw: RawScan
    work: Workload
    available: int  # bytes
    comfortable: float  # the bytes to stay within, if possible
    held: int = 0  # the bytes that the caller holds throughout the job
    device_bytes: float = math.inf  # what a solve may use of a GPU, if there is one

    @classmethod
    def of(cls, raw: RawScan, config: Config, ranks: Communicator = SINGLE_PROCESS) -> Self:
        """Plan from the scan's shape alone. Every rank plans on the memory of the one that has least."""
        scanner = Selection.of(raw.shape, config.scan).scanner(stored_scanner(raw, config))
        work = Workload(
            scanner=Upright.of(scanner, config.geometry).scanner, config=config, rank_count=ranks.size
        )
        available = min(ranks.allgather(available_bytes(ranks.local_size)))
        usual = min(ranks.allgather(USUAL_SHARE * machine_bytes() / ranks.local_size))
        return cls(raw=raw, work=work, available=available, comfortable=min(available, usual))

    def on(self, backend: Backend, ranks: Communicator = SINGLE_PROCESS) -> Self:
        """The planner for this back end. Every rank plans on the GPU that has the least room."""
        return replace(self, device_bytes=min(ranks.allgather(backend.solve_bytes)))

    def knowing(self, task: Task) -> Self:
        """The planner updated with the calibrated scan. An `auto` method counts as the larger one."""
        config = task.scan.config.updated("reconstruction", method=self.work.config.reconstruction.method)
        if config.reconstruction.is_iterative != task.scan.config.reconstruction.is_iterative:
            config = task.scan.config
        scan, overhang = task.scan, task.method.extent.truncation
        work = replace(self.work, scanner=scan.scanner, config=config, overhang=overhang, settled=scan)
        return replace(self, work=work)

    @property
    def _besides(self) -> int:
        """The bytes that do not depend on the slabs."""
        work = self.work
        scan = FLOAT_BYTES * math.prod(work.scanner.frames_shape) // work.rank_count
        return (
            self.held
            + FRAME_WORK_BYTES * math.prod(self.raw.shape[1:])
            + min(kept_bytes(work.rank_count), scan)
        )

    @property
    def _defect_search_bytes(self) -> int:
        frame = math.prod(self.raw.shape[1:])
        return LIBRARIES + DEFECT_SEARCH_BYTES * min(AIR_VIEWS * frame, max(AIR_PIXELS, frame))

    def bytes_needed(self, slabs: list[slice] | None = None) -> int:
        """The memory that each process needs, for these slabs or else for the volume in one piece."""
        slabs = [slice(0, self.work.visible.shape[0])] if slabs is None else slabs
        return self._besides + max([self._defect_search_bytes, *map(self.work.bytes_needed, slabs)])

    def slabs(self, first: int = 0, begun: slice | None = None) -> list[slice] | None:
        """The slabs for the slices from `first` on, or None if none fit.

        `begun` is a slab whose solve has a checkpoint. It is kept as the first slab if it fits.
        """
        if begun and begun.start == first and self.bytes_needed([begun]) <= self.available:
            rest = self.slabs(begun.stop)
            return None if rest is None else [begun, *rest]
        if first >= self.work.visible.shape[0]:
            return []
        if self.bytes_needed([]) > self.available:
            return None
        slabs = self._fewest_slabs(self.work, first)
        if slabs is None or not self._exceeds_device(slabs):
            return slabs
        # Thinner slabs keep the solve on the GPU, but their overlaps are solved twice.
        return min(filter(None, (slabs, self._device_slabs(first))), key=self._typical_seconds)

    def _typical_seconds(self, slabs: list[slice]) -> float:
        return estimated_seconds(self.work, slabs, TYPICAL_GPU_NODE, self.device_bytes)

    def _fewest_slabs(self, work: Workload, first: int) -> list[slice] | None:
        fitting = (work.slabs(limit - self._besides, first) for limit in (self.comfortable, self.available))
        return next(filter(None, fitting), None)

    def _device_slabs(self, first: int) -> list[slice] | None:
        return self._fewest_slabs(replace(self.work, device_budget=self.device_bytes), first)

    def _exceeds_device(self, slabs: list[slice]) -> bool:
        return not all(self.work.fits_device(slab, self.device_bytes) for slab in slabs)

    def _binned(self, binning: int) -> Self:
        work = Planner.of(self.raw, self.work.config.updated("scan", binning=binning)).work
        held = self.held and FLOAT_BYTES * math.prod(work.requested.shape)
        return replace(self, work=replace(work, rank_count=self.work.rank_count), held=held)

    def refusal(self, *, in_slabs: bool = True) -> InputError:
        """The error for a job that does not fit, which names a binning at which it would."""
        (_, rows, columns), grid = self.raw.shape, self.work.requested
        advice = (
            f"The volume has {' x '.join(map(str, grid.shape))} voxels of {min(grid.voxel_mm):.3g} mm. "
            "Ask for a smaller volume.shape, or a larger volume.voxel_mm"
        )
        if self._defect_search_bytes + self._besides - self.held > self.available:
            advice = "No smaller volume would fit: the program and a few of these frames take more"
        # Binned to one row, a cone-beam scan would be another kind of job.
        for binning in range(2, min(rows // 2 + 1 if rows > 1 else columns, columns, 65)):
            binned = self._binned(binning)
            if binned.slabs() if in_slabs else binned.bytes_needed() <= self.available:
                advice = f"It would fit with --set scan.binning={binning}, or ask for a smaller volume.shape"
                break
        thinnest = max(self.bytes_needed([]), self._besides + self.work.least_bytes())
        least = min(thinnest, self.bytes_needed()) if in_slabs else self.bytes_needed()
        how = " even in thin slabs" * (least < self.bytes_needed())
        return InputError(
            f"{self.raw.name}: this job needs about {least / 2**30:.2f} GiB of memory{how}, but "
            f"{self.available / 2**30:.{1 if self.available >= 2**30 else 2}f} GiB is available"
            f"{' to each rank' * (self.work.rank_count > 1)}. {advice}."
        )

    def checked_slabs(self, first: int = 0, begun: slice | None = None) -> list[slice]:
        """Plan the slabs as `slabs` does, and refuse the job if none fit."""
        if (slabs := self.slabs(first, begun)) is None:
            raise self.refusal()
        return slabs

    def check_fits_whole(self) -> None:
        """Refuse work that cannot be done in slabs, and does not fit in one piece."""
        if self.bytes_needed() > self.available:
            raise self.refusal(in_slabs=False)

    def placement(self, slabs: list[slice], backend: Backend) -> dict[str, str]:
        """The back end on which each part of the job runs."""
        settings, parts = self.work.config.reconstruction, {"corrections": "cpu", "projections": backend.name}
        if settings.is_learned:
            is_on_host = Tiling.on(backend, is_flat=self.work.scanner.is_fan_beam).ops is HOST
            parts |= {} if settings.network else {"training": "cpu"}
            parts["network"] = "cpu" if is_on_host else backend.name
        if settings.is_iterative:
            parts["solve"] = "cpu" if self._exceeds_device(slabs) else backend.name
        return parts

    def describe(self, slabs: list[slice], backend: Backend, rates: Rates) -> dict[str, Any]:
        """The plan, for a summary. Its time leaves out the calibration."""
        seconds = estimated_seconds(self.work, slabs, rates, self.device_bytes)
        plan: dict[str, Any] = {
            "slabs": len(slabs),
            "slices_a_slab": max(slab.stop - slab.start for slab in slabs),
            "memory_gib": self.bytes_needed(slabs) / 2**30,
            "estimated_seconds": float(f"{seconds:.2g}"),
            "runs_on": self.placement(slabs, backend),
        }
        if self.device_bytes < math.inf and self.work.config.reconstruction.is_iterative:
            needed = self.work.device_bytes_needed(slice(0, self.work.visible.shape[0]))
            plan |= {"gpu_memory_gib": needed / 2**30, "gpu_available_gib": self.device_bytes / 2**30}
        return plan

    def _announce_placement(self, slabs: list[slice], backend: Backend) -> None:
        parts = self.placement(slabs, backend)
        log.info(
            "On the GPU: %s. On the CPU: %s.",
            *(", ".join(part for part in parts if parts[part] == name) for name in (backend.name, "cpu")),
        )
        first = slabs[0].start
        if self._exceeds_device(slabs):
            if not (thinner := self._device_slabs(first)):
                reason = "no slabs would fit there either"
            elif self._typical_seconds(slabs) <= self._typical_seconds(thinner):
                reason = "slabs that fit there would overlap so much as to be slower"
            else:
                reason = "a solve that is resumed or steered is not cut up"
            log.info(
                "The solve is too large for the GPU, and %s. More GPUs under mpiexec, scan.binning or a "
                "smaller volume would help.",
                reason,
            )
        elif not self.work.fits_device(whole := slice(first, slabs[-1].stop), self.device_bytes):
            log.info(
                "In one piece the solve needs %.3g GiB, and may use %.3g of the GPU. So it goes in slabs.",
                *(self.work.device_bytes_needed(whole) / 2**30, self.device_bytes / 2**30),
            )

    def announce(self, slabs: list[slice], backend: Backend) -> None:
        """Log where each part of a job on a GPU runs, and the plan of any that is long or in slabs."""
        if not slabs:
            return
        if backend.name != "cpu":
            self._announce_placement(slabs, backend)
        if slabs != [slice(0, self.work.visible.shape[0])] or voxel_views(self.work, slabs) > LONG_JOB:
            plan = self.describe(slabs, backend, Rates.measured(self.work, slabs, backend))
            log.info(
                "Plan: %d slab%s of up to %d slices, in %.2g of %.2g GiB. The estimated time is %s.",
                *(len(slabs), "s" * (len(slabs) > 1), plan["slices_a_slab"], plan["memory_gib"]),
                *(self.available / 2**30, _duration(plan["estimated_seconds"])),
            )


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{math.ceil(seconds)} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 6000 else f"{seconds / 3600:.1f} hours"
