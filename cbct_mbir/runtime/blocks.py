"""Functions on blocks that NumPy's own do not cover. `runtime.cuda` registers their GPU versions."""

from functools import singledispatch
from typing import Any

import numpy as np
from scipy import fft

from cbct_mbir.runtime.arrays import Array, Floats

# Line lengths that are long enough to repay a call to BLAS, and short enough to sum in single precision.
QUICK_LINES = range(16, 4097)


@singledispatch
def on_host(array: Any) -> Array:
    """The array as a NumPy array, copied from the GPU if it is there."""
    return np.asarray(array)


@singledispatch
def zeros_beside(array: Array, shape: tuple[int, ...]) -> Floats:
    """A new float32 array of zeros, on the same device as `array`."""
    return np.zeros(shape, np.float32)


@singledispatch
def block_inner(a: Array, b: Array) -> float:
    """The inner product of two blocks, accumulated in float64 from line to line."""
    if a.ndim > 1 and a.shape == b.shape and a.shape[-1] in QUICK_LINES:
        return float(np.vecdot(a, b).sum(dtype=float))
    return float(np.multiply(a, b).sum(dtype=float))


@singledispatch
def inner_per_view(a: Floats, b: Floats) -> Array:
    """The inner product of each pair of frames, accumulated in float64, as [view, 1, 1]."""
    return np.asarray(np.multiply(a, b).sum(axis=(1, 2), dtype=float, keepdims=True))


def add_scaled(target: Floats, scale: float, values: Floats) -> None:
    """Add in place: target += scale * values."""
    target += np.float32(scale) * values


@singledispatch
def look_up(places: Array, table: Floats) -> Floats:
    """Index a table: table[places]. The places are whole numbers of any dtype, and are clipped to it."""
    return table.take(places.astype(np.intp), axis=0, mode="clip")


@singledispatch
def real_fft(values: Floats, axes: int) -> Array:
    """The FFT of real values along their last `axes` axes, which is one or two."""
    return fft.rfftn(values, axes=range(-axes, 0))


@singledispatch
def inverse_real_fft(spectrum: Array, lengths: tuple[int, ...]) -> Floats:
    """Invert `real_fft`, given the real `lengths` of the last axes. It may overwrite `spectrum`."""
    return np.asarray(
        fft.irfftn(spectrum, lengths, axes=range(-len(lengths), 0), overwrite_x=True), np.float32
    )
