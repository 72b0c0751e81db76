"""The projector for MPI, where the ranks divide the volume by planes of y and the frames by view.

Each rank's slab is sent to all the others in turn. So a projection or backprojection moves as much data as
one sum of the volume over the ranks, and a rank holds only one slab besides its own.
"""

from collections.abc import Callable
from dataclasses import replace

from cbct_mbir.projector.interface import Plan, Projector
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import zeros_beside
from cbct_mbir.runtime.communicator import Communicator


def split_projector(make: Callable[[Plan], Projector], plan: Plan, ranks: Communicator) -> Projector:
    """Make the projector from this rank's planes of the volume to this rank's views.

    `plan` has the whole grid, but only this rank's views. `make` gives the projector for any part of it.
    """
    return SplitProjector(make, plan, ranks) if ranks.size > 1 else make(plan)


class SplitProjector(Projector):
    """A projector shared by the ranks. All must make the same calls, even one with no planes or no views."""

    def __init__(self, make: Callable[[Plan], Projector], plan: Plan, ranks: Communicator) -> None:
        super().__init__(plan)
        self.ranks = ranks
        grids = [plan.grid.planes(part) for part in ranks.parts(plan.grid.shape[1])]
        self.shapes = [grid.native_shape for grid in grids]
        self.slabs = {
            owner: make(replace(plan, grid=grid)) if plan.scanner.views else None
            for owner, grid in enumerate(grids)
            if grid.shape[1]
        }

    def forward(self, volume: Floats) -> Floats:
        frames = zeros_beside(volume, self.plan.scanner.frames_shape)
        for owner, projector in self.slabs.items():
            slab = volume if owner == self.ranks.rank else zeros_beside(volume, self.shapes[owner])
            self.ranks.broadcast(slab, owner)
            if projector:
                projector.add_forward(slab, frames)
            del slab  # free it before the next is allocated
        return frames

    def adjoint(self, frames: Floats) -> Floats:
        volume = zeros_beside(frames, self.shapes[self.ranks.rank])
        self._add_back(frames, slice(None), volume, fdk=False)
        return volume

    def _add_back(self, frames: Floats, views: slice, volume: Floats, *, fdk: bool) -> None:
        for owner, projector in self.slabs.items():
            slab = volume if owner == self.ranks.rank else zeros_beside(volume, self.shapes[owner])
            if projector:
                projector._add_back(frames, views, slab, fdk=fdk)
            self.ranks.reduce(slab, owner)
            del slab
