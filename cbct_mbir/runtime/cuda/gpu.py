"""One GPU, with its context, its stream and its kernels."""

import atexit
import math
import threading
from functools import cache
from types import TracebackType
from typing import Any

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.cuda.compiler import compiled_kernels, target_for
from cbct_mbir.runtime.cuda.driver import load_pycuda
from cbct_mbir.runtime.cuda.errors import GpuFull, GpuUnusable
from cbct_mbir.runtime.cuda.libraries import load_library
from cbct_mbir.runtime.cuda.memory import DeviceMemory

BLOCK_THREADS, PER_THREAD, WARP = 128, 4, 32  # as in kernels/device.cuh
LARGEST_GRID = 65535  # blocks, along y and z

Triple = tuple[int, int, int]


def block_for(fastest: int, each: int, widest: int) -> Triple:
    """Choose a CUDA block whose x covers `fastest` elements, at `each` per thread, up to `widest` threads."""
    across = min(widest, 1 << (math.ceil(fastest / each) - 1).bit_length())
    return (across, BLOCK_THREADS // across, 1)


class Gpu:
    """One open GPU.

    `with gpu as memory` makes its context current, and turns the driver's errors into `InputError`s.
    """

    def __init__(self, index: int) -> None:
        self.driver = driver = load_pycuda()
        self.index, self.device = index, driver.Device(index)
        major, minor = self.device.compute_capability()
        load_library("cufft")
        image, _ = compiled_kernels(target_for(10 * major + minor))
        self.lock = threading.RLock()  # the stream and the pinned buffers serve one thread at a time
        self.kernels: dict[str, Any] = {}
        self.pushes = 0  # of the context; counted before each push, and after each pop
        try:
            self.context = self.device.retain_primary_context()
            atexit.register(self._pop_leftovers)
            self._push()
            try:
                self.module, self.stream = driver.module_from_buffer(image), driver.Stream()
                self.milestones = [driver.Event(), driver.Event()]
                self.memory = DeviceMemory(driver, self.stream)
                self.memory.claim(sharers=1)
            finally:
                self._pop()
        except driver.Error as error:
            raise GpuUnusable(
                f"GPU {index} cannot be used ({error})",
                "Is another job holding it, or is the driver too old?",
            ) from error

    def _push(self) -> None:
        self.pushes += 1
        self.context.push()

    def _pop(self) -> None:
        self.context.pop()
        self.pushes -= 1

    def _pop_leftovers(self) -> None:
        """Undo the pushes whose pops a signal cut off. PyCUDA would abort the process as it ends."""
        while self.pushes and self.driver.Context.get_current() == self.context:
            self._pop()

    def __enter__(self) -> DeviceMemory:
        self.lock.acquire()
        self._push()
        return self.memory

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            self._pop()
        finally:
            self.lock.release()
        if isinstance(error, self.driver.MemoryError):
            raise GpuFull(
                f"GPU {self.index} ran out of memory. Has another job begun to use it? Run the command "
                "again, and it will plan for the memory that is free."
            ) from error
        if isinstance(error, self.driver.Error):
            raise self.failure(str(error)) from error

    def failure(self, cause: str) -> InputError:
        """Make the error to raise when a CUDA call fails unexpectedly."""
        return InputError(f"GPU {self.index} failed: {cause}. Run `cbct-mbir doctor`, or use --backend cpu.")

    @property
    def room(self) -> int:
        """The bytes that this process may still take."""
        with self as memory:
            return memory.budget - memory.in_use

    def launch(self, name: str, signature: str, grid: Triple, block: Triple, *arguments: object) -> None:
        """Queue a kernel. `signature` gives the types of its arguments, as a `struct` format string."""
        with self:
            if name not in self.kernels:
                self.kernels[name] = self.module.get_function(name).prepare(signature)
            self.kernels[name].prepared_async_call(grid, block, self.stream, *arguments)

    def keep_pace(self) -> None:
        """Wait for the work that was queued before the previous call of this method.

        The queue then never runs dry, and never grows so long that it delays Ctrl-C.
        """
        with self:
            self.milestones[0].record(self.stream)
            self.milestones.reverse()
            self.milestones[0].synchronize()

    def finish(self) -> None:
        """Wait for all the work that is queued."""
        with self:
            self.stream.synchronize()


@cache
def open_gpu(index: int) -> Gpu:
    """Open a GPU. Cached, so each device has one `Gpu` for as long as the process lives."""
    return Gpu(index)
