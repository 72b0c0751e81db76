"""Finds PyCUDA, a driver, a GPU and nvcc, and compiles the kernels."""

import hashlib
import os
import shutil
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cbct_mbir.errors import InputError

PACKAGE = Path(__file__).parents[2]
SOURCES = ("stage.cu", "forward.cu", "back.cu")


class CudaUnavailable(InputError):
    """Why no GPU can be used, and what to do about it."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"CUDA cannot run: {cause}. {remedy}")
        self.cause = cause


def kernel_folder() -> Path:
    """A checkout's own, so that edits take effect; else the installed copy."""
    checkout = PACKAGE.parent / "kernels"
    return checkout if (checkout / "footprint.h").exists() else PACKAGE / "kernels"


def load_driver() -> Any:
    """PyCUDA's driver module, initialised."""
    if not find_spec("pycuda"):
        raise CudaUnavailable(
            "PyCUDA is not installed", "Install cbct-mbir with its `cuda` extra: pip install '.[cuda]'."
        )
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


def choose_device(driver: Any, device: int | None, local_rank: int) -> tuple[int, Any]:
    """The index and handle of the GPU asked for, or else of this rank's turn."""
    count = driver.Device.count()
    if not count or (device or 0) >= count:
        raise CudaUnavailable(
            f"GPU {device or 0} was asked for, but {count} are visible",
            "They count from 0, within CUDA_VISIBLE_DEVICES.",
        )
    index = local_rank % count if device is None else device
    return index, driver.Device(index)


def find_nvcc() -> str:
    """The path of nvcc, from the PATH or the toolkit's home."""
    homes = [os.environ.get(name) for name in ("CUDA_HOME", "CUDA_PATH")]
    found = next(
        filter(None, map(shutil.which, ["nvcc", *(f"{home}/bin/nvcc" for home in homes if home)])), None
    )
    if not found:
        raise CudaUnavailable(
            "nvcc is not on the PATH", "Install the CUDA toolkit, or try `module load cuda`."
        )
    return found


def compile_kernels(driver: Any) -> Any:
    """PyCUDA caches the result by the text of the source, so that carries a digest of all the files."""
    from pycuda.compiler import SourceModule

    folder = kernel_folder()
    files = sorted(path for path in folder.iterdir() if path.is_file())
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
    source = f"// {digest}\n" + "".join(f'#include "{name}"\n' for name in SOURCES)
    try:
        return SourceModule(
            source, nvcc=find_nvcc(), options=["-std=c++17"], include_dirs=[str(folder)], no_extern_c=True
        )
    except (driver.Error, OSError) as error:
        raise CudaUnavailable(
            f"the kernels do not compile or load ({error})",
            "Use a CUDA toolkit that suits this GPU and driver.",
        ) from error
