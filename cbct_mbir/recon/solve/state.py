"""Where a solve stands."""

from dataclasses import dataclass, field

from cbct_mbir.runtime.array_ops import ArrayOps
from cbct_mbir.runtime.arrays import Floats


@dataclass(kw_only=True)
class SolverState:
    """All that is needed to go on with a solve."""

    volume: Floats
    direction: Floats
    scaled_gradient: Floats  # the last gradient, preconditioned
    gradient_size: float = 0.0  # its product with that gradient; 0 restarts the directions
    step_guess: float = 1.0  # with non-negativity, the longest step that the direction allows
    has_direction: bool = False  # the direction is already the next iteration's
    costs: list[float] = field(default_factory=list)
    steps: list[float] = field(default_factory=list)  # relative RMS change of the image

    @classmethod
    def at(cls, volume: Floats, ops: ArrayOps) -> "SolverState":
        """The start of a solve from this volume, which it takes over."""
        return cls(volume=volume, direction=ops.zeros_like(volume), scaled_gradient=ops.zeros_like(volume))

    @property
    def iterations(self) -> int:
        """How many are done."""
        return len(self.steps)
