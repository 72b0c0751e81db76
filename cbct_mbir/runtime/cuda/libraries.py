"""Finds NVIDIA's libraries, and prefers CUDA 12's, which serve the most GPUs and drivers.

cuda-pathfinder would do this, but it takes CUDA 13's whenever another package has brought them.
"""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from cbct_mbir.runtime.cuda.errors import INSTALL, GpuUnusable

VERSIONS = {"nvrtc": (12, 13), "cufft": (11, 12), "curand": (10,)}  # of each library, in CUDA 12 and in 13


def _places(file: str) -> Iterator[str]:
    """Where a library may be: NVIDIA's wheels, a conda environment, the system's path, and a toolkit."""
    for folder in sys.path:
        yield from map(str, sorted(Path(folder).glob(f"nvidia/*/lib/{file}")))
    yield str(Path(sys.prefix, "lib", file))
    yield file
    for toolkit in (os.environ.get("CUDA_HOME"), os.environ.get("CUDA_PATH"), "/usr/local/cuda"):
        if toolkit:
            yield str(Path(toolkit, "lib64", file))


def _load_builtins(file: str) -> None:
    """Load the companion that NVRTC opens by name, and may not find in a wheel's folder."""
    for place in map(Path, _places(file)):
        if place.is_absolute() and place.is_file():
            for builtins in place.parent.glob("libnvrtc-builtins.so.*.*"):
                with suppress(OSError):
                    ctypes.CDLL(str(builtins))
            return


@cache
def load_library(name: str) -> ctypes.CDLL:
    """Load `nvrtc`, `cufft` or `curand`. A copy that this process has already loaded is used again."""
    files = [f"lib{name}.so.{version}" for version in VERSIONS[name]]
    cause = f"{files[0]} is not installed"
    for file in files:
        if name == "nvrtc":
            _load_builtins(file)
        with suppress(OSError):
            return ctypes.CDLL(file, os.RTLD_NOLOAD)
        for place in _places(file):
            try:
                return ctypes.CDLL(place)
            except OSError as error:
                if Path(place).is_file():
                    cause = f"{file} does not load ({error})"
    raise GpuUnusable(cause, INSTALL)
