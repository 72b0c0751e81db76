"""Checks an installation."""

import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

from cbct_mbir.errors import InputError
from cbct_mbir.projector import Backend
from cbct_mbir.projector.backends import cuda_backend
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.rates import measure_rates
from cbct_mbir.runtime.cuda.driver import cuda_version, gpu_names
from cbct_mbir.runtime.cuda.errors import CudaUnavailable, GpuUnusable, GpuWrong
from cbct_mbir.runtime.warnings import warn
from cbct_mbir.simulate.self_check import check_backend
from cbct_mbir.version import product_version

PACKAGES = ("numpy", "scipy", "h5py", "pycuda", "mpi4py")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


def examine(*, benchmark: bool = False) -> dict[str, Any]:
    """Report the versions, the GPUs, and each back end's errors against exact projections.

    With `benchmark`, also measure each back end's speed.
    """
    versions = {
        "python": platform.python_version(),
        "cbct-mbir": product_version(),
        **{package: _version(package) for package in PACKAGES},
    }
    try:
        devices = gpu_names()
        versions["cuda_driver"] = "{}.{}".format(*cuda_version())
    except CudaUnavailable:
        devices = []

    makers: dict[str, Callable[[], Backend]] = {"cpu": CpuBackend, "cuda": cuda_backend}
    makers |= {f"cuda:{index}": partial(cuda_backend, index) for index in range(1, len(devices))}
    backends: dict[str, dict[str, Any]] = {}
    for name, make in makers.items():
        try:
            backend = make()
            backends[name] = {"available": True, "description": backend.describe(), **check_backend(backend)}
            if benchmark:
                backends[name]["rates"] = measure_rates(backend)
        except InputError as error:
            if isinstance(error, GpuUnusable):
                warn(error.warning)
            runs = isinstance(error, GpuWrong) or not isinstance(error, CudaUnavailable)
            backends[name] = {"available": runs, **({"passed": False} if runs else {}), "reason": str(error)}
    return {"versions": versions, "devices": devices, "backends": backends}
