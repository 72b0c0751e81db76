"""Roughness penalties: beta times the sum of psi(difference) over first-order neighbours."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbct_mbir.runtime.array_ops import inner
from cbct_mbir.runtime.arrays import Floats
from cbct_mbir.runtime.threads import map_blocks


class Parabola(NamedTuple):
    """A function of the step length, to second order about one point."""

    value: float
    slope: float
    curvature: float

    @classmethod
    def total(cls, parts: Iterable["Parabola"]) -> "Parabola":
        return cls(*np.sum(list(parts), axis=0).tolist())

    def moved(self, step: float) -> "Parabola":
        rise = step * self.curvature
        return Parabola(self.value + step * (self.slope + rise / 2), self.slope + rise, self.curvature)


def _differences(volume: Floats, part: slice) -> Iterator[Floats]:
    """Each pair of neighbours belongs to the piece that holds its first voxel."""
    yield np.diff(volume[part.start : part.stop + 1], axis=0)
    for axis in (1, 2):
        if volume.shape[axis] > 1:
            yield np.diff(volume[part], axis=axis)


@dataclass(frozen=True)
class Penalty:
    """psi(t) = t^2 / 2, so that the gradient is beta R x. With a threshold it is Huber's, linear past it."""

    beta: float
    threshold: float | None = None

    def _influence(self, differences: Floats) -> Floats:
        if self.threshold is None:
            return differences
        return np.clip(differences, -self.threshold, self.threshold)

    def add_gradient(self, volume: Floats, gradient: Floats) -> None:
        def work(part: slice) -> None:
            first = max(part.start - 1, 0)
            block = volume[first : part.stop + 1]
            total = np.zeros_like(block)
            pull = self._influence(np.diff(block, axis=0))
            total[1:] += pull
            total[:-1] -= pull
            total = total[part.start - first : part.stop - first]
            for axis in (1, 2):
                if volume.shape[axis] > 1:
                    pull = self._influence(np.diff(volume[part], axis=axis)).swapaxes(0, axis)
                    total.swapaxes(0, axis)[1:] += pull
                    total.swapaxes(0, axis)[:-1] -= pull
            total *= np.float32(self.beta)
            gradient[part] += total

        map_blocks(work, volume.shape)

    def along(self, volume: Floats, direction: Floats) -> Callable[[float], Parabola]:
        """For any step, a parabola that touches the penalty there and nowhere lies below it."""
        if self.threshold is None:
            return self._parabola(volume, direction, 0.0).moved
        return lambda step: self._parabola(volume, direction, step)

    def _parabola(self, volume: Floats, direction: Floats, step: float) -> Parabola:
        def work(part: slice) -> list[float]:
            value = slope = curvature = 0.0
            for at, change in zip(_differences(volume, part), _differences(direction, part), strict=True):
                if step:
                    at += np.float32(step) * change
                pull = self._influence(at)
                slope += inner(pull, change)
                if self.threshold is None:
                    value += inner(at, at) / 2
                    curvature += inner(change, change)
                else:
                    value += inner(pull, at - pull / 2)
                    curvature += self.threshold * inner(
                        change, change / np.maximum(np.abs(at), self.threshold)
                    )
            return [value, slope, curvature]

        return Parabola(*(self.beta * np.sum(map_blocks(work, volume.shape), axis=0)).tolist())
