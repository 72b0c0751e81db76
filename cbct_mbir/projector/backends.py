"""Chooses the CPU or CUDA back end, and logs the reason."""

import logging

from cbct_mbir.errors import InputError
from cbct_mbir.projector.cpu import CpuBackend
from cbct_mbir.projector.interface import Backend
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.cuda.driver import device_index, gpu_count
from cbct_mbir.runtime.cuda.errors import CudaUnavailable, GpuUnusable
from cbct_mbir.runtime.warnings import MachineWarning, warn

log = logging.getLogger(__name__)


def cuda_backend(device: int | None = None, local_rank: int = 0) -> Backend:
    """The CUDA back end, imported only when it is wanted."""
    index = device_index(device, local_rank)
    from cbct_mbir.projector.cuda.backend import checked_backend

    return checked_backend(index)


def advise_on_idle_gpus(backend: Backend, device: int | None, ranks: Communicator) -> None:
    """Say how to use all of a machine's GPUs, if one process has taken the first of several."""
    if backend.name == "cuda" and device is None and ranks.size == 1 and (count := gpu_count()) > 1:
        log.info(
            "One GPU of %d is used. `mpiexec -n %d cbct-mbir reconstruct ...` uses them all.", count, count
        )


def select_backend(name: str, device: int | None = None, ranks: Communicator = SINGLE_PROCESS) -> Backend:
    """Choose the back end called `name` (auto, cpu or cuda), and log the choice.

    Without a `device`, the ranks on a machine take its GPUs in turn. Ranks on one GPU divide its memory.
    """
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"The back end must be auto, cpu or cuda, not {name!r}.")
    if name == "cpu" and device is not None:
        raise InputError("--device chooses a GPU, so it does not go with --backend cpu.")
    backend: Backend = CpuBackend()
    reason, warning = "As asked.", None
    try:
        if name != "cpu":
            backend, reason = cuda_backend(device, ranks.local_rank), "A GPU works."
    except CudaUnavailable as error:
        if name == "cuda" or device is not None:
            raise
        reason = f"No GPU is used: {error.cause}."
        if isinstance(error, GpuUnusable):
            reason, warning = "", error.warning
    log.info("%s", f"Back end: {backend.describe()}. {reason}".strip())

    backend.claim_memory(sharers=ranks.allgather(backend.identity).count(backend.identity))
    # Only rank 0 logs. The exchange also keeps every rank from allocating until all have seen what is free.
    for rank, (description, trouble) in enumerate(ranks.allgather((backend.describe(), warning))):
        prefix = f"Rank {rank}: " if ranks.size > 1 else ""
        if prefix:
            log.info("%s%s", prefix, description)
        if trouble:
            warn(MachineWarning(prefix + trouble))
    return backend
