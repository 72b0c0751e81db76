"""What work on a block needs besides NumPy's functions. `runtime.cuda` registers each for its arrays."""

from functools import singledispatch
from typing import Any

import numpy as np
from scipy import fft

from cbct_mbir.runtime.arrays import Array, Floats

QUICK_LINES = range(16, 4097)  # long enough to pay for a call of BLAS, and short enough for single precision


@singledispatch
def on_host(array: Any) -> Array:
    """As a NumPy array, which is the array itself if it is one."""
    return np.asarray(array)


@singledispatch
def zeros_beside(array: Array, shape: tuple[int, ...]) -> Floats:
    """A new array, in the place where this one lives."""
    return np.zeros(shape, np.float32)


@singledispatch
def block_inner(a: Array, b: Array) -> float:
    """The inner product of two blocks, accumulated in float64 from line to line."""
    if a.ndim > 1 and a.shape == b.shape and a.shape[-1] in QUICK_LINES:
        return float(np.vecdot(a, b).sum(dtype=float))
    return float(np.multiply(a, b).sum(dtype=float))


@singledispatch
def inner_per_view(a: Floats, b: Floats) -> Array:
    """Likewise for each frame, as [view, 1, 1]."""
    return np.asarray(np.multiply(a, b).sum(axis=(1, 2), dtype=float, keepdims=True))


@singledispatch
def add_scaled(target: Floats, scale: float, values: Floats) -> None:
    """target += scale * values."""
    target += np.float32(scale) * values


@singledispatch
def look_up(places: Array, table: Floats) -> Floats:
    """table[places], for whole numbers of any type."""
    return table.take(places.astype(np.intp), axis=0, mode="clip")


@singledispatch
def real_fft(values: Floats, axes: int) -> Array:
    """Along the last one or two axes."""
    return fft.rfftn(values, axes=range(-axes, 0))


@singledispatch
def inverse_real_fft(spectrum: Array, lengths: tuple[int, ...]) -> Floats:
    """Back to these lengths of the last axes. It may overwrite its argument."""
    return np.asarray(
        fft.irfftn(spectrum, lengths, axes=range(-len(lengths), 0), overwrite_x=True), np.float32
    )
