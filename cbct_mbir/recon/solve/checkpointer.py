"""The hook through which a solve is saved and taken up again."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from cbct_mbir.recon.solve.state import SolverState


class Checkpointer:
    """This one keeps nothing."""

    def restore(self, identity: Mapping[str, Any]) -> SolverState | None:
        """The saved state of the solve whose data and settings `identity` describes."""
        return None

    def watching(self, state: SolverState) -> AbstractContextManager[None]:
        """Surrounds the iterations."""
        return nullcontext()

    def uninterrupted(self) -> AbstractContextManager[None]:
        """Surrounds each change of the state."""
        return nullcontext()

    def after_iteration(self, state: SolverState) -> None:
        pass
