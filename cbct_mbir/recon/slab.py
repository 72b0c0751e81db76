"""A slab of reconstructed slices, and the record of how it was made."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, Self

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.recon.misfit import Misfit
from cbct_mbir.runtime.arrays import Array, Doubles, Floats
from cbct_mbir.runtime.chunks import slices_per_chunk
from cbct_mbir.runtime.communicator import Communicator
from cbct_mbir.runtime.threads import map_blocks, split_range, within
from cbct_mbir.settings import ReconstructionSettings

ITERATION_COUNTS = (
    "iterations",
    "estimated_error",
    "resumed_from",
)  # summary keys for which the maximum over the slabs is reported


@dataclass(frozen=True, kw_only=True)
class Record:
    """What a method reports about a slab: its settings, summary, history and misfit."""

    settings: ReconstructionSettings  # with what was chosen filled in
    summary: dict[str, Any]
    history: dict[str, Doubles] = field(default_factory=dict)  # one value an iteration
    misfit: Misfit | None = None  # None for FDK
    before: list[Floats] = field(default_factory=list)  # the `middle_sections` of a network's input

    @classmethod
    def joined(cls, slabs: Sequence["Record"]) -> Self:
        """Merge the slabs' records, given lowest first. Costs are summed; each step is the slabs' longest."""
        summary = {**slabs[0].summary, "converged": all(slab.summary["converged"] for slab in slabs)}
        before = [np.concatenate(parts) for parts in zip(*(slab.before for slab in slabs), strict=True)]
        if not (misfits := [slab.misfit for slab in slabs if slab.misfit]):
            return cls(settings=slabs[0].settings, summary=summary, before=before)
        for key in (*ITERATION_COUNTS, "metal"):
            summary[key] = max((s.summary[key] for s in slabs if s.summary[key] is not None), default=None)
        if any(slab.summary["estimated_error"] is None for slab in slabs):
            summary["estimated_error"] = None
        costs = [slab.history["cost"] for slab in slabs if len(slab.history["cost"])]
        steps = zip_longest(*(slab.history["step"] for slab in slabs), fillvalue=0.0)
        history = {
            "cost": sum(
                (np.pad(cost, (0, summary["iterations"] - len(cost)), "edge") for cost in costs),
                np.zeros(summary["iterations"]),
            ),
            "step": np.array([max(sizes) for sizes in steps]),
        }
        misfit = Misfit.joined(misfits)
        return cls(
            settings=slabs[0].settings,
            summary=summary | {"misfit": misfit.value, "unexplained": misfit.excess},
            history=history,
            misfit=misfit,
            before=before,
        )


@dataclass(frozen=True, kw_only=True)
class Slab:
    """Some slices of the visible grid. Each rank's `volume` holds its share of the y planes, in order."""

    volume: Floats  # [y, x, z]
    grid: Grid
    record: Record

    def presented(
        self, requested: Grid, field_radius_mm: float, ranks: Communicator
    ) -> Iterator[tuple[int, Floats]]:
        """Yield the slab on rank 0, a few slices at a time, as (index of the first slice, values).

        The values are [z, y, x] on the requested grid, and zero outside the field of view. Every rank must
        exhaust the iterator.
        """
        along_y, along_x, along_z = requested.place_of(self.grid)
        first_plane = sum(ranks.allgather(len(self.volume))[: ranks.rank])
        inside = (self.grid.radii_mm() <= field_radius_mm)[first_plane : first_plane + len(self.volume)]
        at_once = min(
            ranks.allgather(slices_per_chunk((self.grid.shape[0], *requested.shape[1:]), ranks.size))
        )
        for slices in split_range(self.grid.shape[0], at_once):
            parts = ranks.gather(_transposed(self.volume[..., slices], inside))
            if parts and (self.grid.shape[1:] != requested.shape[1:] or len(parts) > 1):
                whole = np.zeros((slices.stop - slices.start, *requested.shape[1:]), np.float32)
                np.concatenate(parts, axis=1, out=whole[:, along_y, along_x])
                parts = [whole]
            if parts:
                yield along_z.start + slices.start, parts.pop()


def middle_sections(
    kept: Grid, requested: Grid, ranks: Communicator, volume: Floats, grid: Grid
) -> list[Floats]:
    """What the `kept` slices hold of the requested grid's middle sections, as [y, x], [z, x] and [z, y].

    `volume` is this rank's planes of `grid`, which contains `kept`. Sections join along their first axis: the
    first has no rows unless the middle slice is kept.
    """
    (nz, ny, nx), (along_y, along_x, along_z) = requested.shape, grid.place_of(kept)
    planes, (in_y, in_x, in_z) = ranks.own_part(grid.shape[1]), requested.place_of(kept)
    part, own = volume[within(along_y, planes), along_x, along_z], within(planes, along_y)
    in_y = slice(in_y.start + own.start, in_y.start + own.stop)
    axial = np.zeros((ny * (in_z.start <= nz // 2 < in_z.stop), nx), np.float32)
    coronal, sagittal = (np.zeros((kept.shape[0], length), np.float32) for length in (nx, ny))
    if len(axial):
        axial[in_y, in_x] = part[..., nz // 2 - in_z.start]
    if in_y.start <= ny // 2 < in_y.stop:
        coronal[:, in_x] = part[ny // 2 - in_y.start].T
    if in_x.start <= nx // 2 < in_x.stop:
        sagittal[:, in_y] = part[:, nx // 2 - in_x.start].T
    for section in (axial, coronal, sagittal):
        ranks.allreduce(section)
    return [axial, coronal, sagittal]


def _transposed(volume: Floats, inside: Array) -> Floats:
    result = np.empty((volume.shape[2], *volume.shape[:2]), np.float32)

    def copy(part: slice) -> bool:
        block = np.ascontiguousarray(volume[part])
        result[:, part] = block.transpose(2, 0, 1)
        np.copyto(result[:, part], 0, where=~inside[part])
        return bool(np.isfinite(block).all())

    if not all(map_blocks(copy, volume.shape)):
        raise InputError(
            "The arithmetic overflowed. Check scan.air_level, system.photons_per_count and "
            "reconstruction.beta."
        )
    return result
