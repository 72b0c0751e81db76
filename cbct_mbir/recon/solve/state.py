"""The state of a solve between iterations."""

from dataclasses import dataclass, field, replace
from typing import Any

from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Floats

VOLUMES = ("volume", "direction", "scaled_gradient")


@dataclass(kw_only=True)
class SolverState:
    """All that is needed to resume a solve."""

    volume: Floats
    direction: Floats
    scaled_gradient: Floats  # the last gradient, preconditioned
    gradient_size: float = 0.0  # the last gradient times `scaled_gradient`; 0 restarts the directions
    # The current gradient times `scaled_gradient`, if known. Once it is, the array of `scaled_gradient` is
    # scratch space and may hold anything.
    overlap: float | None = None
    step_guess: float = 1.0  # with non-negativity, the longest step that the direction allows
    has_direction: bool = False  # the direction is already the next iteration's
    costs: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # relative RMS change of the image

    @classmethod
    def at(cls, volume: Floats, ops: ArrayOps) -> "SolverState":
        """The state at the start of a solve from this volume, which the solve overwrites."""
        volume = ops.put(volume)
        return cls(volume=volume, direction=ops.zeros_like(volume), scaled_gradient=ops.zeros_like(volume))

    def placed(self, ops: ArrayOps) -> "SolverState":
        """The same state, with its volumes where the solve runs."""
        volumes: dict[str, Any] = {name: ops.put(getattr(self, name)) for name in VOLUMES}
        return replace(self, **volumes)

    @property
    def iterations(self) -> int:
        """The number of iterations done."""
        return len(self.steps)
