"""cbct-mbir doctor"""

import platform
from collections.abc import Callable
from functools import partial
from importlib import metadata
from typing import Any

import click

from cbct_mbir.cli.options import json_option, print_summary

PACKAGES = ("cbct-mbir", "numpy", "scipy", "h5py", "pycuda", "mpi4py")


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return None


@click.command()
@json_option
def command(as_json: bool) -> None:
    """Report versions and devices, and check each back end against exact projections.

    Exits with 1 if a back end that is available gives wrong results.
    """
    from cbct_mbir.errors import InputError
    from cbct_mbir.projector import Backend
    from cbct_mbir.projector.backends import cuda_backend
    from cbct_mbir.projector.cpu import CpuBackend
    from cbct_mbir.projector.cuda.device import CudaUnavailable, load_driver
    from cbct_mbir.simulate.self_check import check_backend

    versions = {"python": platform.python_version(), **{package: _version(package) for package in PACKAGES}}
    try:
        driver = load_driver()
        devices = [driver.Device(index).name() for index in range(driver.Device.count())]
        versions["cuda_driver"] = (
            f"{driver.get_driver_version() // 1000}.{driver.get_driver_version() % 1000 // 10}"
        )
    except CudaUnavailable:
        devices = []

    makers: dict[str, Callable[[], Backend]] = {"cpu": CpuBackend, "cuda": cuda_backend}
    makers |= {f"cuda:{index}": partial(cuda_backend, index) for index in range(1, len(devices))}
    backends: dict[str, dict[str, Any]] = {}
    for name, make in makers.items():
        try:
            backend = make()
            backends[name] = {"available": True, "description": backend.describe(), **check_backend(backend)}
        except CudaUnavailable as error:
            backends[name] = {"available": False, "reason": str(error)}
        except InputError as error:
            backends[name] = {"available": True, "passed": False, "reason": str(error)}
    print_summary({"versions": versions, "devices": devices, "backends": backends}, as_json)
    if not all(found.get("passed", True) for found in backends.values()):
        raise SystemExit(1)
