"""The CUDA back end: one GPU, with the arrays that fit on it."""

import socket
from functools import cache

from cbct_mbir.projector.cuda.first_use import check_against_cpu
from cbct_mbir.projector.cuda.projector import CudaProjector
from cbct_mbir.projector.interface import Backend, Plan, Projector
from cbct_mbir.runtime.array_ops import HOST, ArrayOps
from cbct_mbir.runtime.arrays import FLOAT_BYTES
from cbct_mbir.runtime.cuda.driver import gpu_uuid
from cbct_mbir.runtime.cuda.gpu import Gpu, open_gpu
from cbct_mbir.runtime.cuda.ops import DeviceArrayOps

# Of the budget. The rest holds the set-up's tables, and lets blocks be large enough to repay their launches.
SOLVE_SHARE = 0.95


class CudaBackend(Backend):
    """Projects on one GPU. Get it from `checked_backend`, which first checks the kernels."""

    name = "cuda"

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu

    def describe(self) -> str:
        device = self.gpu.device
        return f"CUDA, GPU {self.gpu.index}: {device.name()}, {device.total_memory() / 2**30:.3g} GiB"

    def upright_projector(self, plan: Plan) -> Projector:
        return CudaProjector(plan, self.gpu)

    @property
    def identity(self) -> str:
        return f"{socket.gethostname()} {gpu_uuid(self.gpu.index)}"

    def claim_memory(self, sharers: int) -> None:
        with self.gpu as memory:
            memory.claim(sharers)

    @property
    def room(self) -> float:
        return self.gpu.room / FLOAT_BYTES

    @property
    def solve_bytes(self) -> float:
        return SOLVE_SHARE * self.gpu.memory.budget

    def array_ops(self, held: float, smallest_block: int, temporaries: float) -> ArrayOps:
        block = int((self.room - held) / temporaries)
        return DeviceArrayOps(self.gpu, block) if block >= smallest_block else HOST


@cache
def checked_backend(index: int) -> CudaBackend:
    """Open a GPU's back end, and check its kernels against the CPU's. Cached, so each GPU has only one."""
    backend = CudaBackend(open_gpu(index))
    check_against_cpu(backend, DeviceArrayOps(backend.gpu))
    return backend
