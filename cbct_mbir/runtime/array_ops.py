"""Threaded arithmetic on large arrays, without temporaries of their size."""

from collections.abc import Callable

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.threads import map_blocks


def inner(a: Array, b: Array) -> float:
    """The inner product of two small arrays, accumulated in float64."""
    return float(np.multiply(a, b).sum(dtype=float))


def dot(a: Floats, b: Floats) -> float:
    return sum(map_blocks(lambda part: inner(a[part], b[part]), a.shape))


def fill(target: Floats, values: Callable[[slice], Array]) -> Floats:
    """Set each piece of `target` to `values` of that piece."""

    def work(part: slice) -> None:
        target[part] = values(part)

    map_blocks(work, target.shape)
    return target


def add_scaled(target: Floats, scale: float, values: Floats) -> None:
    def work(part: slice) -> None:
        target[part] += np.float32(scale) * values[part]

    map_blocks(work, target.shape)
