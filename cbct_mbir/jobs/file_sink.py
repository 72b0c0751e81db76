"""Writes the volume slab by slab, and keeps what `--resume` and the picture need."""

import glob
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cbct_mbir.config.dump import dump_config
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import beside, check_disk_space, check_output, is_among, temporary_name
from cbct_mbir.io.claim import check_claim
from cbct_mbir.io.resume.checkpoint import FileCheckpointer, checkpoint_path
from cbct_mbir.io.resume.finished_slabs import FinishedSlabs, discard_slabs, slabs_path, unfinished_path
from cbct_mbir.io.volumes import (
    VOLUME_FORMATS,
    check_output_settings,
    check_volume_path,
    lay_out_of,
    stored_bytes,
)
from cbct_mbir.io.volumes.encoding import warn_if_window_is_vast
from cbct_mbir.io.volumes.growing import GrowingVolume
from cbct_mbir.io.volumes.volume import StoredVolume
from cbct_mbir.recon import Outcome, Task
from cbct_mbir.recon.sink import Sink
from cbct_mbir.recon.slab import Slab
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Floats
from cbct_mbir.settings import OutputSettings

log = logging.getLogger(__name__)


def own_picture_path(output: Path) -> Path:
    """A name for the picture that no other volume's has: v.h5.png for v.h5."""
    return output.with_name(f"{output.name}.png" if output.suffix else f"{output.name}.slices.png")


def picture_path(output: Path, inputs: Sequence[Path]) -> Path:
    """The picture's path: v.png for v.h5, or v.h5.png if v.png is an input or another volume's picture."""
    usual, longer = beside(output, ".png"), own_picture_path(output)
    if longer.exists() or not usual.exists():
        return longer if longer.exists() else usual
    has_sibling = any(usual.with_suffix(suffix).exists() for suffix in (*VOLUME_FORMATS, "")) or any(
        other.is_dir()
        for other in usual.parent.glob(f"{glob.escape(usual.stem)}.*")  # such as "bone 1.5 mm"
    )
    return longer if is_among(usual, inputs) or (has_sibling and not output.exists()) else usual


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where the volume goes, and what may be done with files that are there already."""

    path: Path
    folder_format: str | None = None
    force: bool = False
    resume: bool = False

    def check(self, inputs: Sequence[Path], settings: OutputSettings) -> None:
        """Refuse, before any work, an output that would replace something by accident."""
        check_volume_path(self.path, self.folder_format, force=self.force, inputs=inputs)
        check_output_settings(self.path, self.folder_format, settings)
        check_output(picture_path(self.path, inputs), force=self.force, inputs=inputs)
        for saved in (checkpoint_path(self.path), slabs_path(self.path), unfinished_path(self.path)):
            if is_among(saved, inputs):
                raise InputError(f"{saved} is an input, and would be replaced. Choose another output.")
            if saved.exists() and not (self.resume or self.force):
                raise InputError(
                    f"{saved} holds unfinished work. Go on with --resume, or drop it with --force."
                )

    def check_space(self, grid: Grid, settings: OutputSettings) -> None:
        """Refuse a disk without room for the unfinished volume and for any conversion of it."""
        size = FLOAT_BYTES * math.prod(grid.shape)
        if (earlier := unfinished_path(self.path)).exists():
            size -= 512 * earlier.stat().st_blocks
        if not lay_out_of(self.path, self.folder_format, settings):
            size += stored_bytes(grid, self.path, self.folder_format, settings)
        check_disk_space(self.path, size)


def _described(outcome: Outcome) -> StoredVolume:
    return StoredVolume(
        values=np.broadcast_to(np.float32(0), outcome.grid.shape),
        grid=outcome.grid,
        config=dump_config(outcome.config),
        summary=outcome.summary,
        history=outcome.history,
    )


class FileSink(Sink):
    """Writes the slabs, on rank 0. With several slabs, those that are finished outlast any failure."""

    def __init__(
        self,
        destination: Destination,
        task: Task,
        finished: FinishedSlabs,
        summary: Mapping[str, Any],
        checkpointer: FileCheckpointer,
    ) -> None:
        """Prepare to write. `summary` is the job's so far, and sizes the file's header."""
        self.destination, self.task, self.summary, self.checkpointer = (
            destination,
            task,
            summary,
            checkpointer,
        )
        self.finished, self.records, output = finished, finished.records, destination.path
        self.volume = GrowingVolume(
            output,
            destination.folder_format,
            task.requested,
            task.scan.config.output_settings,
            unfinished_path(output),
            finished.start,
        )
        self.has_begun, self.is_resumable = False, True
        if finished.records:
            if self.volume.path.stat().st_size < self.volume.end:
                raise InputError(f"{self.volume.path} is cut short. Delete it to start afresh.")
            log.info("Resuming after the %d finished slices of %s.", finished.slices, slabs_path(output))

    @contextmanager
    def cleaning_up(self) -> Iterator[None]:
        """Delete the unfinished volume if the block fails, unless it can be resumed."""
        try:
            yield
        except BaseException:
            if self.has_begun and not (self.is_resumable and slabs_path(self.destination.path).exists()):
                check_claim()
                self.volume.path.unlink(missing_ok=True)
            raise

    def begin_slab(self, slab: Slab) -> None:
        """Make the file before the first slab, whose record shows how large the header will be."""
        if self.finished.records:
            return
        output, self.has_begun = self.destination.path, True
        discard_slabs(output)
        if slab.grid == self.task.visible:
            self.volume.path, self.is_resumable = temporary_name(output.resolve()), False
        settings, outcome = slab.record.settings, self.task.outcome([slab.record])
        described = _described(replace(outcome, summary={**outcome.summary, **self.summary}))
        self.volume.begin(described, settings.max_iterations * (settings.is_iterative and self.is_resumable))
        self.finished.start = self.volume.start

    def write(self, first: int, slices: Floats) -> None:
        """Write some slices, and keep what the picture shows of them."""
        self.volume.write(first, slices)
        (nz, ny, nx), (axial, along_x, along_y) = self.task.requested.shape, self.finished.sections
        if first <= nz // 2 < first + len(slices):
            axial[...] = slices[nz // 2 - first]
            warn_if_window_is_vast(self.task.scan.config.output_settings, axial)
        along_x[first : first + len(slices)], along_y[first : first + len(slices)] = (
            slices[:, ny // 2],
            slices[:, :, nx // 2],
        )

    def end_slab(self, slab: Slab) -> None:
        """Put a slab on the list of those that are finished, after which its solve's checkpoint can go."""
        super().end_slab(slab)
        self.finished.slices += slab.grid.shape[0]
        if self.is_resumable:
            self.volume.sync()
            self.finished.save(self.destination.path, self.task.scan.config)
            if slab.record.misfit:  # only a solve has a misfit, and a checkpoint
                self.checkpointer.discard()

    def finish(self, outcome: Outcome) -> None:
        """Write the volume's record, and move the output to its final name."""
        self.volume.finish(_described(outcome))
        discard_slabs(self.destination.path)
