"""What `reconstruct` writes: the volume, slab by slab, with what `--resume` and the preview need."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cbct_mbir.config.dump import dump_config
from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.io.atomic import (
    beside,
    check_disk_space,
    check_output,
    is_among,
    remove_abandoned,
    temporary_name,
)
from cbct_mbir.io.checkpoint import checkpoint_path
from cbct_mbir.io.checkpoint_identity import Identity
from cbct_mbir.io.finished_slabs import FinishedSlabs, discard_slabs, slabs_path, unfinished_path
from cbct_mbir.io.growing_volume import GrowingVolume
from cbct_mbir.io.writers import VOLUME_FORMATS, check_volume_path, lay_out_of, stored_bytes
from cbct_mbir.io.writers.volume import StoredVolume
from cbct_mbir.recon import Outcome, Task
from cbct_mbir.recon.slab import Slab
from cbct_mbir.runtime.arrays import Floats

log = logging.getLogger(__name__)


def preview_path(output: Path, inputs: Sequence[Path]) -> Path:
    """v.png for v.h5; but v.h5.png if that is an input, or the preview of a volume in another format."""
    usual = beside(output, ".png")
    longer = output.with_name(f"{output.name}.png" if output.suffix else f"{output.name}.slices.png")
    if longer.exists() or not usual.exists():
        return longer if longer.exists() else usual
    has_sibling = any(usual.with_suffix(suffix).exists() for suffix in (*VOLUME_FORMATS, ""))
    return longer if is_among(usual, inputs) or (has_sibling and not output.exists()) else usual


@dataclass(frozen=True, kw_only=True)
class Destination:
    """Where the volume goes, and what may be done with files that are there already."""

    path: Path
    folder_format: str | None = None
    force: bool = False
    resume: bool = False

    def check(self, inputs: Sequence[Path]) -> None:
        """Refuse, before any work, an output that would replace something by accident."""
        check_volume_path(self.path, self.folder_format, force=self.force, inputs=inputs)
        check_output(preview_path(self.path, inputs), force=self.force, inputs=inputs)
        for saved in (checkpoint_path(self.path), slabs_path(self.path), unfinished_path(self.path)):
            if is_among(saved, inputs):
                raise InputError(f"{saved} is an input, and would be replaced. Choose another output.")
            if saved.exists() and not (self.resume or self.force):
                raise InputError(
                    f"{saved} holds unfinished work. Go on with --resume, or drop it with --force."
                )

    def check_space(self, grid: Grid) -> None:
        """For the values as they are made, and for any format that is then written from them."""
        size = stored_bytes(grid, None)
        if (earlier := unfinished_path(self.path)).exists():
            size -= 512 * earlier.stat().st_blocks
        is_direct = lay_out_of(self.path, self.folder_format)
        check_disk_space(self.path, size + (0 if is_direct else stored_bytes(grid, self.folder_format)))


def _described(outcome: Outcome) -> StoredVolume:
    return StoredVolume(
        values=np.broadcast_to(np.float32(0), outcome.grid.shape),
        grid=outcome.grid,
        config=dump_config(outcome.config),
        summary=outcome.summary,
        history=outcome.history,
    )


class VolumeOutput:
    """Rank 0 alone has one. With several slabs, those that are finished outlast any failure."""

    def __init__(
        self, destination: Destination, task: Task, identity: Identity, earlier: FinishedSlabs | None
    ) -> None:
        self.destination, self.task, grid = destination, task, task.requested
        self.volume = GrowingVolume(
            destination.path, destination.folder_format, grid, unfinished_path(destination.path)
        )
        middles = [np.zeros(np.delete(grid.shape, normal), np.float32) for normal in range(3)]
        self.finished = earlier or FinishedSlabs(identity=identity, sections=middles)
        self.has_begun, self.is_resumable = False, True
        if earlier:
            subject, self.volume.start = slabs_path(destination.path), earlier.start
            if earlier.identity.differences(identity):
                raise earlier.identity.refusal(identity, f"The checkpoint {subject}")
            if self.volume.path.stat().st_size < self.volume.end:
                raise InputError(f"{self.volume.path} is cut short. Delete it to start afresh.")
            log.info("Resuming after the %d finished slices of %s.", earlier.slices, subject)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Surrounds the work, and leaves no file behind that is of no use."""
        try:
            yield
        except BaseException:
            if self.has_begun and not (self.is_resumable and slabs_path(self.destination.path).exists()):
                self.volume.path.unlink(missing_ok=True)
            raise

    def begin_slab(self, slab: Slab) -> None:
        """Before its slices. The first shows how large the header will be."""
        if self.finished.records:
            return
        output, self.has_begun = self.destination.path, True
        discard_slabs(output)
        if slab.grid == self.task.visible:
            self.volume.path, self.is_resumable = temporary_name(output.resolve()), False
            remove_abandoned(output.resolve())
        settings, outcome = slab.record.settings, self.task.outcome([slab.record])
        described = _described(replace(outcome, summary={**outcome.summary, **self.task.scan.report}))
        self.volume.begin(described, settings.max_iterations * (settings.is_iterative and self.is_resumable))
        self.finished.start = self.volume.start

    def write(self, first: int, slices: Floats) -> None:
        """Some slices of the requested grid."""
        self.volume.write(first, slices)
        (nz, ny, nx), (axial, along_x, along_y) = self.task.requested.shape, self.finished.sections
        if first <= nz // 2 < first + len(slices):
            axial[...] = slices[nz // 2 - first]
        along_x[first : first + len(slices)], along_y[first : first + len(slices)] = (
            slices[:, ny // 2],
            slices[:, :, nx // 2],
        )

    def end_slab(self, slab: Slab) -> None:
        """After its slices."""
        self.finished.records.append(slab.record)
        self.finished.slices += slab.grid.shape[0]
        if self.is_resumable:
            self.volume.sync()
            self.finished.save(self.destination.path, self.task.scan.config)

    def finish(self, outcome: Outcome) -> None:
        """Give the output its record and its name."""
        self.volume.finish(_described(outcome))
        discard_slabs(self.destination.path)
