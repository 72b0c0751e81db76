"""Finds the driver, its GPUs and PyCUDA, or says what is missing.

The driver is asked directly, so that a GPU is noticed even where PyCUDA is missing or broken.
"""

import ctypes
import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cbct_mbir.runtime.cuda.errors import INSTALL, CudaUnavailable, GpuUnusable
from cbct_mbir.runtime.cuda.libraries import load_library

DEVICES = Path("/dev")
STUB_LIBRARY, NO_DEVICE = 34, 100  # CUresult, in cuda.h
DEVICE_ORDINAL = 9  # CUpointer_attribute


def _broken_driver(cause: str, remedy: str) -> CudaUnavailable:
    """The error for a driver that does not start. It matters only if the kernel shows a GPU."""
    if any(DEVICES.glob("nvidia[0-9]*")) and os.environ.get("CUDA_VISIBLE_DEVICES") != "":
        return GpuUnusable(cause, remedy)
    return CudaUnavailable("this machine shows no NVIDIA GPU", f"Run on one that does. {INSTALL}")


def _started_driver() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libcuda.so.1")
    except OSError as error:
        raise _broken_driver(
            f"the NVIDIA driver does not load ({error})",
            "Install it, or start a container with Docker's --gpus or Apptainer's --nv.",
        ) from error
    status = library.cuInit(0)
    if status == NO_DEVICE:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", "not set")
        raise CudaUnavailable(
            "the driver finds no GPU", f"Check nvidia-smi, and CUDA_VISIBLE_DEVICES, which is {visible!r}."
        )
    if status == STUB_LIBRARY:
        raise _broken_driver("a toolkit's stub hides the driver", "Take its `stubs` off LD_LIBRARY_PATH.")
    if status:
        library.cuGetErrorString(status, ctypes.byref(text := ctypes.c_char_p()))
        raise _broken_driver(
            f"the NVIDIA driver does not start (error {status}: {(text.value or b'unknown').decode()})",
            "Check nvidia-smi. After an update of the driver, restart the machine.",
        )
    return library


def _number(call: str, *arguments: object) -> int | None:
    """The integer that a call of the driver gives through its first argument, or None if it fails."""
    return None if _started_driver()[call](ctypes.byref(value := ctypes.c_int()), *arguments) else value.value


def cuda_version() -> tuple[int, int]:
    """The newest CUDA that the driver runs, such as (12, 4)."""
    version = _number("cuDriverGetVersion") or 0
    return version // 1000, version % 1000 // 10


def gpu_count() -> int:
    """How many GPUs are visible."""
    return _number("cuDeviceGetCount") or 0


def gpu_names() -> list[str]:
    """The names of the visible GPUs."""
    name, names = ctypes.create_string_buffer(256), []
    for index in range(gpu_count()):
        _started_driver().cuDeviceGetName(name, len(name), _number("cuDeviceGet", index))
        names.append(name.value.decode(errors="replace"))
    return names


def gpu_uuid(index: int) -> str:
    """A GPU's unique name. Each MIG instance has its own, though they share one PCI address."""
    uuid = ctypes.create_string_buffer(16)
    _started_driver().cuDeviceGetUuid_v2(uuid, _number("cuDeviceGet", index))
    return uuid.raw.hex()


def gpu_holding(address: int) -> int | None:
    """The index of the GPU whose memory has this address, or None if the driver does not know it."""
    return _number("cuPointerGetAttribute", DEVICE_ORDINAL, ctypes.c_ulonglong(address))


def device_index(device: int | None, local_rank: int) -> int:
    """The index of the GPU to use: `device` if given; otherwise a machine's ranks take its GPUs in turn."""
    count = gpu_count()
    if not count or (device or 0) >= count:
        raise CudaUnavailable(
            f"GPU {device or 0} was asked for, but {count} are visible",
            "They count from 0, within CUDA_VISIBLE_DEVICES.",
        )
    return local_rank % count if device is None else device


def _imported_pycuda() -> Any:
    try:
        return import_module("pycuda.driver")
    except ImportError as error:
        if "libcurand" not in str(error):
            raise
    load_library("curand")  # PyCUDA links it, but does not look in NVIDIA's wheel
    return import_module("pycuda.driver")


def load_pycuda() -> Any:
    """PyCUDA's driver module."""
    _started_driver()
    if not find_spec("pycuda"):
        raise GpuUnusable("PyCUDA is not installed", INSTALL)
    try:
        return _imported_pycuda()
    except ImportError as error:
        is_too_new = "undefined symbol: cu" in str(error)
        remedy = "Build it with a toolkit no newer than the driver's CUDA {}.{}. ".format(*cuda_version())
        raise GpuUnusable(f"PyCUDA does not load ({error})", remedy * is_too_new + INSTALL) from error
