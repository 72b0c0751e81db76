"""Writes a reconstruction to disk, at any size and from any number of ranks, and resumes a stopped one."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cbct_mbir.calibration import Calibration
from cbct_mbir.estimate import Request
from cbct_mbir.estimate.recognition import identify
from cbct_mbir.geometry import Grid
from cbct_mbir.io.resume.checkpoint import FileCheckpointer, checkpoint_path
from cbct_mbir.io.resume.finished_slabs import FinishedSlabs, slabs_path
from cbct_mbir.io.resume.identity import Identity, other_job
from cbct_mbir.io.scans.opening import ScanInput
from cbct_mbir.jobs.file_sink import Destination, FileSink
from cbct_mbir.jobs.finished import fingerprint
from cbct_mbir.jobs.plan import Planner
from cbct_mbir.jobs.reconstruct import Output
from cbct_mbir.recon import Outcome, Task
from cbct_mbir.recon.sink import Sink
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.chunks import own_chunks
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.scan import Scan


def _checksums(scan: Scan, ranks: Communicator) -> dict[str, int]:
    """The checksums of a scan's frames and angles. Frames that `deblur` wrote are read through for it."""
    if (frames := scan.checksum) is None:
        chunks = map(scan.transmission, own_chunks(scan.scanner.frames_shape, ranks))
        own = np.array(
            [zlib.crc32(np.ascontiguousarray(frame).data) for chunk in chunks for frame in chunk], "<u4"
        )
        frames = zlib.crc32(np.concatenate(ranks.allgather(own)).data)
    return {"checksum": frames, "angles": zlib.crc32(scan.scanner.packed_angles())}


class FileOutput(Output):
    """A volume file or a folder of slices. Rank 0 writes it, and every rank saves its part of a solve."""

    def __init__(
        self, destination: Destination, ranks: Communicator, *, checkpoint_every: float, auto: bool
    ) -> None:
        self.destination, self.ranks, self.auto = destination, ranks, auto
        self.checkpointer: FileCheckpointer = FileCheckpointer(
            checkpoint_path(destination.path),
            ranks,
            every_seconds=checkpoint_every,
            resume=destination.resume,
        )
        self.earlier: FinishedSlabs | None = None  # a stopped run's slabs; only rank 0 loads them
        self.first_slice = 0

    @property
    def sections(self) -> list[Floats]:
        """The middle slice along z, y and x, on rank 0."""
        return self.sink.finished.sections

    def check(self, source: ScanInput) -> None:
        self.settings = source.config.output_settings
        if self.ranks.rank == 0:
            self.destination.check(source.files, self.settings)

    def reserve(self, grid: Grid) -> int:
        if self.ranks.rank == 0:
            self.destination.check_space(grid, self.settings)
        return 0

    def _saved_work(self, request: Request) -> tuple[Identity, Calibration | None] | None:
        """The stopped run's identity and calibration. Work on another scan is refused here, if it shows."""
        earlier, solve = self.earlier, None
        if request.config.reconstruction.is_iterative:  # FDK never opens a checkpoint
            solve = self.checkpointer.saved_work()
        slabs = (earlier.identity, earlier.calibration) if earlier else None
        works = {slabs_path(self.destination.path): slabs, self.checkpointer.path: solve}
        scans = {path: work[1].scan for path, work in works.items() if work and work[1] and work[1].scan}
        if scans:
            own = identify(request.raw)
            if other := next((path for path, scan in scans.items() if not scan.has_views_of(own)), None):
                raise other_job(f"The checkpoint {other}", "data")
        return slabs or solve

    def recall(self, request: Request) -> tuple[Request, Calibration | None]:
        self.request = request
        if self.destination.resume and self.ranks.rank == 0:
            self.earlier = FinishedSlabs.load(self.destination.path)
        earlier, saved = self.earlier, self.ranks.from_root(lambda: self._saved_work(request))
        stated = self.checkpointer.recall(request.known.stated)
        stated = self.ranks.from_root(lambda: earlier.identity.recalled_into(stated) if earlier else stated)
        request = replace(request, known=replace(request.known, stated=stated))
        self.first_slice = self.ranks.from_root(lambda: earlier.slices if earlier else 0)
        if not saved:
            return request, None
        identity, calibration = saved
        # An earlier release saved no calibration, and estimating again would give other values.
        return (request, calibration) if calibration else (request.answered_by(identity.estimates()), None)

    def slabs(self, planner: Planner, task: Task) -> list[slice]:
        begun = None
        if self.checkpointer.is_resuming and task.scan.config.reconstruction.is_iterative:
            begun = self.checkpointer.saved_slab() or slice(0, task.visible.shape[0])
        return self.ranks.from_root(lambda: planner.checked_slabs(self.first_slice, begun))

    @contextmanager
    def writing(
        self, task: Task, calibration: Calibration, checksum: int, slabs: list[slice], summary: dict[str, Any]
    ) -> Iterator[Sink]:
        checksums = _checksums(task.scan, self.ranks) if self.first_slice or len(slabs) > 1 else {}
        self.checkpointer.calibration = calibration
        self.checkpointer.scan_checksum = checksum
        raw = self.request.raw
        self.checkpointer.has_references = any(
            each is not None for each in (raw.flat, raw.dark, raw.exposures)
        )
        if self.ranks.rank:
            yield Sink()
            return
        identity = Identity.of(task.scan.config, checksums, self.checkpointer.chosen)
        finished = FinishedSlabs.of(
            self.destination.path, identity, calibration, task.requested, self.earlier
        )
        self.mark = fingerprint(self.request, checksum, auto=self.auto)
        self.sink = FileSink(self.destination, task, finished, summary | self.mark, self.checkpointer)
        with self.sink.cleaning_up():
            yield self.sink

    def finish(self, outcome: Outcome) -> None:
        self.sink.finish(replace(outcome, summary=outcome.summary | self.mark))
        is_spent = self.destination.force or outcome.config.reconstruction.is_iterative
        if is_spent and not self.checkpointer.is_kept:
            self.checkpointer.discard()
