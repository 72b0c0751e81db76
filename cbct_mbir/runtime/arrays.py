"""Array types, and the one place that fixes dtype and contiguity."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Floats = NDArray[np.float32]
Doubles = NDArray[np.float64]

FLOAT_BYTES = 4


def as_floats(values: ArrayLike) -> Floats:
    """The values as a C-ordered float32 array in native byte order, copied only if need be."""
    return np.ascontiguousarray(values, dtype=np.float32)


def places_of(mask: Array) -> tuple[Array, Array]:
    """The rows and columns of a frame's true pixels, as `np.nonzero` gives them, but many times sooner."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def constant(values: Array) -> Array:
    """A read-only copy. A GPU uploads such an array once, whereas it uploads any other at each use."""
    table = np.array(values, order="C")
    table.flags.writeable = False
    return table
