"""Arrays that pass to and from other libraries on a GPU, through `__cuda_array_interface__`.

Each exchange waits for the whole GPU, so it does not matter on which stream the other library works.
"""

from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.blocks import on_host
from cbct_mbir.runtime.cuda.array import DeviceArray
from cbct_mbir.runtime.cuda.driver import gpu_holding
from cbct_mbir.runtime.cuda.formula import contiguous
from cbct_mbir.runtime.cuda.gpu import open_gpu
from cbct_mbir.runtime.cuda.memory import Buffer
from cbct_mbir.runtime.cuda.storage import Storage
from cbct_mbir.runtime.cuda.strided import c_strides

TYPES = tuple(map(np.dtype, ("float32", "float64", "uint8", "bool")))


class OnGpu(Protocol):
    """An array of any library that keeps it on a GPU, such as CuPy, PyTorch or Numba."""

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]: ...


class GpuArray:
    """A float32 result on a GPU. `cupy.asarray` takes it without a copy, and `numpy.asarray` fetches it."""

    def __init__(self, array: DeviceArray) -> None:
        self._array, self.shape, self.dtype = contiguous(array), array.shape, array.dtype
        self._address = self._array.address
        array.gpu.finish()

    @property
    def __cuda_array_interface__(self) -> dict[str, Any]:
        return {"version": 3, "shape": self.shape, "typestr": self.dtype.str, "data": (self._address, False)}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("An array on a GPU reaches the host only as a copy.")
        return np.asarray(on_host(self._array), dtype)

    def __repr__(self) -> str:
        return f"GpuArray({self.shape}, on GPU {self._array.gpu.index})"


def taken(values: Any) -> Any:
    """A caller's array, `borrowed` if it is on a GPU, and otherwise as NumPy's."""
    if not hasattr(values, "__cuda_array_interface__"):
        return np.asarray(values)
    try:
        return borrowed(values)
    except InputError:
        with suppress(AttributeError, TypeError):  # JAX and Numba can copy it to the host, and CuPy will not
            return values.__array__()
        raise


def borrowed(values: OnGpu) -> DeviceArray:
    """Another library's array as contiguous float32, with no copy if it is that already. Do not change it."""
    interface = values.__cuda_array_interface__
    shape, dtype, (address, _) = tuple(interface["shape"]), np.dtype(interface["typestr"]), interface["data"]
    if dtype not in TYPES or interface.get("mask") is not None:
        kind = dtype if dtype not in TYPES else "masked"
        raise InputError(f"An array on a GPU must be float32, float64, uint8 or bool, and not {kind}.")
    if (index := gpu_holding(address)) is None:
        raise InputError(
            f"This array of shape {shape} says that it is on a GPU, but no GPU holds its memory."
        )
    gpu = open_gpu(index)
    with gpu:
        gpu.driver.Context.synchronize()
    strides = tuple(interface.get("strides") or c_strides(shape, dtype.itemsize))
    array = DeviceArray(gpu, Storage(Buffer(address), owner=values), 0, shape, strides, dtype)
    return contiguous(array if dtype == np.float32 else array.astype(np.float32))
