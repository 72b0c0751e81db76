"""The hook through which a solve is saved and taken up again."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.settings import Config


class Checkpointer:
    """What a solver tells of its progress. This one saves nothing; `io.checkpoint` has one that does."""

    def recall(self, config: Config) -> Config:
        """The config with the choices that a saved solve made, where it leaves them open."""
        return config

    def begin_slab(self, slices: slice | None) -> None:
        """Told which slices the next solve is for; None for all of them."""

    def identify(self, config: Config, checksums: Mapping[str, int]) -> None:
        """Told the solve's settings and its data's checksums, before the long work. It may refuse them."""

    def restore(self, shape: tuple[int, int, int]) -> SolverState | None:
        """The saved state of that solve, as this rank's planes of volumes of this shape."""
        return None

    def watching(self, state: SolverState) -> AbstractContextManager[None]:
        """Surrounds the iterations."""
        return nullcontext()

    def uninterrupted(self) -> AbstractContextManager[None]:
        """Surrounds each change of the state."""
        return nullcontext()

    def after_iteration(self, state: SolverState) -> None:
        """Called with the state between any two iterations."""

    def ran_out(self, state: SolverState) -> None:
        """Called if the iterations end before the tolerance is met."""
