"""Finds PyCUDA, the driver, a GPU and NVIDIA's libraries, or says what is missing."""

import ctypes
import os
from functools import cache
from importlib.util import find_spec
from typing import Any

from cbct_mbir.errors import InputError

INSTALL = "Install cbct-mbir with its `cuda` extra: pip install '.[cuda]'."


class CudaUnavailable(InputError):
    """No GPU can be used. `cause` says why, and `remedy` what to do about it."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"CUDA cannot run: {cause}. {remedy}")
        self.cause, self.remedy = cause, remedy


class GpuUnusable(CudaUnavailable):
    """A GPU is present but cannot be used, so falling back to the CPU deserves a warning."""


class GpuWrong(GpuUnusable):
    """A GPU runs, but fails its check against the CPU's results."""


def load_driver() -> Any:
    """PyCUDA's driver module, initialised."""
    if not find_spec("pycuda"):
        raise CudaUnavailable("PyCUDA is not installed", INSTALL)
    try:
        import pycuda.driver as driver
    except ImportError as error:
        raise CudaUnavailable(
            f"the NVIDIA driver does not load ({error})",
            "Install the driver, or run on a node that has a GPU.",
        ) from error
    try:
        driver.init()
    except driver.Error as error:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "not set")
        raise CudaUnavailable(
            f"the driver finds no GPU ({error})",
            f"Check nvidia-smi, and CUDA_VISIBLE_DEVICES, which is {visible!r}.",
        ) from error
    return driver


def device_index(device: int | None, local_rank: int) -> int:
    """The index of the GPU to use: `device` if given; otherwise a machine's ranks take its GPUs in turn."""
    count: int = load_driver().Device.count()
    if not count or (device or 0) >= count:
        raise CudaUnavailable(
            f"GPU {device or 0} was asked for, but {count} are visible",
            "They count from 0, within CUDA_VISIBLE_DEVICES.",
        )
    return local_rank % count if device is None else device


@cache
def load_library(name: str) -> ctypes.CDLL:
    """Load NVRTC or cuFFT, from NVIDIA's wheel or else from an installed toolkit."""
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        return ctypes.CDLL(load_nvidia_dynamic_lib(name).abs_path)
    except (ImportError, OSError, RuntimeError) as error:
        raise GpuUnusable(f"lib{name} does not load ({str(error).splitlines()[0]})", INSTALL) from error
