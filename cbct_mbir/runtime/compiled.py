"""What the C++ in kernels/cpu offers for arrays on the host, besides projections."""

import math
import os

import numpy as np
from scipy import fft

from cbct_mbir.errors import InputError
from cbct_mbir.runtime import _cpu
from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.threads import thread_count


def _usable_kernels() -> list[str]:
    """The kernel builds that this CPU can run: any that CBCT_MBIR_KERNELS names, then the fastest first."""
    names, asked = _cpu.kernel_names(), os.environ.get("CBCT_MBIR_KERNELS")
    if asked and asked not in names:
        raise InputError(f"CBCT_MBIR_KERNELS is {asked}, but this processor runs only {', '.join(names)}.")
    return sorted(names, key=lambda name: name != asked)


KERNELS = _usable_kernels()  # the instruction sets that this processor runs; the first is the one in use


def is_compiled_for(array: Array) -> bool:
    """Whether the C++ kernels can use this array without a copy: NumPy, float32 and C-contiguous."""
    return isinstance(array, np.ndarray) and array.dtype == np.float32 and array.flags.c_contiguous


def cosine_transform(values: Floats, axis: int, *, inverse: bool, kernels: str = KERNELS[0]) -> Floats:
    """The orthonormal DCT-II along one axis, or its inverse. It may overwrite its argument."""
    outer, length, inner = (
        math.prod(values.shape[:axis]),
        values.shape[axis],
        math.prod(values.shape[axis + 1 :]),
    )
    if is_compiled_for(values) and _cpu.is_quick_length(length):
        _cpu.cosine_transform(values.reshape(outer, length, inner), inverse, thread_count(), kernels)
        return values
    transform = fft.idct if inverse else fft.dct
    return np.asarray(transform(values, axis=axis, norm="ortho", overwrite_x=True, workers=thread_count()))
