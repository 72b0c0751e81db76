"""What a caller of the Python API adds to a solve: a volume to start from, a denoiser, and a callback."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.geometry import Grid
from cbct_mbir.recon.solve.checkpointer import Checkpointer
from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.settings import ReconstructionSettings


class StoppedError(Exception):
    """The callback has ended the solve."""


@dataclass(frozen=True, kw_only=True)
class Steering:
    """A caller's additions to a solve in one piece. Their volumes are [z, y, x], on the requested grid."""

    start: Callable[[Grid], Floats] | None = None  # NaN where the usual first image is to stay
    denoiser: Callable[[Floats], Floats] | None = None
    callback: Callable[[Floats], object] | None = None

    def __bool__(self) -> bool:
        return bool(self.start or self.denoiser or self.callback)

    def check(self, settings: ReconstructionSettings) -> None:
        """Refuse settings with which these additions would do nothing."""
        if not settings.is_iterative:
            raise InputError(
                f"`start`, `prior` and `callback` belong to a solve, and {settings.method} makes none. Set "
                "reconstruction.method to auto."
            )
        if self.denoiser and settings.keeps_edges:
            raise InputError(
                f"`prior` replaces the {settings.penalty} penalty. Set reconstruction.penalty to null."
            )
        if self.denoiser and settings.beta == 0:
            raise InputError("With reconstruction.beta of 0, `prior` would have no weight.")


@dataclass(frozen=True, kw_only=True)
class Window:
    """The part of a solve's working grid that the caller sees, as a volume on the requested grid."""

    requested: Grid
    visible: Grid
    working: Grid
    field_radius_mm: float

    def cut(self, volume: Floats, *, only_field: bool = False) -> Floats:
        """Copy a working volume [y, x, z] to the requested grid. `only_field` zeroes it as in the output."""
        values, part = np.zeros(self.requested.shape, np.float32), volume[self.working.place_of(self.visible)]
        shown = values.transpose(1, 2, 0)[self.requested.place_of(self.visible)]
        np.copyto(shown, part, where=self._in_field() if only_field else True)
        return values

    def paste(self, values: Floats, volume: Floats) -> None:
        """Write values on the requested grid into a working volume's field of view, unless they are NaN."""
        part = values.transpose(1, 2, 0)[self.requested.place_of(self.visible)]
        np.copyto(volume[self.working.place_of(self.visible)], part, where=self._in_field() & ~np.isnan(part))

    def _in_field(self) -> np.ndarray:
        return self.visible.radii_mm()[..., None] <= self.field_radius_mm


class Watcher(Checkpointer):
    """Shows the volume to a callback after each iteration. Like SciPy's, that may raise `StopIteration`."""

    def __init__(self, window: Window, callback: Callable[[Floats], object]) -> None:
        self.window, self.callback = window, callback

    def after_iteration(self, state: SolverState) -> None:
        try:
            self.callback(self.window.cut(on_host(state.volume), only_field=True))
        except StopIteration:
            raise StoppedError from None
