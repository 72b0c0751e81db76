"""The hook through which a solve is saved and taken up again."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext

from cbct_mbir.recon.solve.state import SolverState
from cbct_mbir.settings import Config


class Checkpointer:
    """Hears of a solver's progress. This one saves nothing; `io.resume.checkpoint` has one that does."""

    def recall(self, config: Config) -> Config:
        """The config with the choices that a saved solve made, where it leaves them open."""
        return config

    def begin_slab(self, slices: slice | None) -> None:
        """Note which slices the next solve is for. None is all of them."""

    def identify(self, config: Config, checksums: Mapping[str, int]) -> None:
        """Note the solve's settings and its data's checksums, or refuse them, before the long work."""

    def restore(self, shape: tuple[int, int, int]) -> SolverState | None:
        """The saved state of that solve, as this rank's planes of volumes of this shape."""
        return None

    def watching(self, state: SolverState) -> AbstractContextManager[None]:
        """Surround the iterations, to save the state if they are interrupted."""
        return nullcontext()

    def uninterrupted(self) -> AbstractContextManager[None]:
        """Surround a change of the state, which a signal must not break off."""
        return nullcontext()

    def after_iteration(self, state: SolverState) -> None:
        """Take the state between two iterations, to save it if that is due."""

    def ran_out(self, state: SolverState) -> None:
        """Take the state of a solve whose iterations ended before its tolerance was met."""
