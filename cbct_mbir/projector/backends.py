"""Chooses the back end, and says why."""

import logging

from cbct_mbir.errors import InputError
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.cuda.device import CudaUnavailable
from cbct_mbir.projector.interface import Backend

log = logging.getLogger(__name__)


def cuda_backend(device: int | None = None, local_rank: int = 0) -> Backend:
    """The CUDA back end, imported only when it is wanted."""
    from cbct_mbir.projector.cuda.backend import CudaBackend

    return CudaBackend(device, local_rank)


def select_backend(name: str, device: int | None = None, local_rank: int = 0) -> Backend:
    """Without a `device`, the ranks on a machine take its GPUs in turn."""
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"The back end must be auto, cpu or cuda, not {name!r}.")
    if name == "cpu" and device is not None:
        raise InputError("--device chooses a GPU, so it does not go with --backend cpu.")
    try:
        backend, reason = (
            (CpuBackend(), "As asked.")
            if name == "cpu"
            else (cuda_backend(device, local_rank), "A GPU works.")
        )
    except CudaUnavailable as error:
        if name == "cuda" or device is not None:
            raise
        backend, reason = CpuBackend(), f"No GPU is used: {error.cause}."
    log.info("Back end: %s. %s", backend.describe(), reason)
    return backend
