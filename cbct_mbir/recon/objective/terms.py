"""What the solver asks of each term of an objective. A new data term or penalty implements one of these."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbct_mbir.runtime.arrays import Floats


class Parabola(NamedTuple):
    """A function of the step length, to second order about one point."""

    value: float
    slope: float
    curvature: float

    @classmethod
    def total(cls, parts: Iterable["Parabola"]) -> "Parabola":
        """The parabola of a sum of functions."""
        return cls(*np.sum(list(parts), axis=0).tolist())

    def moved(self, step: float) -> "Parabola":
        """The same parabola, about the point that lies `step` further on."""
        rise = step * self.curvature
        return Parabola(self.value + step * (self.slope + rise / 2), self.slope + rise, self.curvature)


class DataTerm(ABC):
    """The data-fit term for one rank's views, as a function of their projections A x.

    It keeps its place, so that an iteration needs only the projections of the search direction. The solver
    calls `start`, then over and over `gradient`, `along`, `value_at` and `accept`.
    """

    value: float  # at the present projections
    rounding = 0.0  # two values that differ by less than this cannot be told apart

    @abstractmethod
    def start(self, projections: Floats) -> None:
        """Begin at these projections, taking over the array."""

    @abstractmethod
    def gradient(self) -> Floats:
        """The derivative with respect to the projections."""

    @abstractmethod
    def along(self, change: Floats) -> Parabola:
        """The term at A x + t * change, as a parabola in t. The term may keep and overwrite `change`."""

    @abstractmethod
    def value_at(self, step: float) -> float:
        """The term's value at A x + step * change, for the `change` last given to `along`."""

    @abstractmethod
    def accept(self, step: float) -> None:
        """Move by the step that `value_at` was last asked about, or by zero."""


class Penalty(ABC):
    """A convex function of the volume alone."""

    is_quadratic = True  # if not, the line search takes several steps and the stopping rule is stricter

    @abstractmethod
    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        """Add the derivative at `volume` to `gradient`."""

    @abstractmethod
    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        """Return a function from a step along `direction` to a parabola that majorises the penalty there.

        The parabola touches the penalty at that step, and nowhere lies below it.
        """


@dataclass(frozen=True)
class Line:
    """An objective along one search direction, summed over the ranks."""

    data: Parabola  # about a step of zero
    penalties: Callable[[float], Parabola]  # about any step
    cost: Callable[[float], float]  # exact, at any step
    accept: Callable[[float], None]  # moves by the step whose cost was last asked for, or by zero
    rounding: float  # costs that differ by less than this cannot be told apart
