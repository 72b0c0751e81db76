"""A GPU's memory: a pool of reusable buffers, and copies through pinned host memory."""

import weakref
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbct_mbir.runtime.arrays import Array
from cbct_mbir.runtime.threads import split_range

USABLE_SHARE = 0.9  # of the free memory; the driver needs some for launches, and cuFFT for its tables
PINNED_BYTES = 1 << 24  # large enough that the fixed cost of a copy is negligible


@dataclass(frozen=True, eq=False)
class Buffer:
    """A block of GPU memory. Once dropped it can be reused at once, which is safe on a single stream."""

    address: int


class DeviceMemory:
    """Allocates a GPU's buffers, and copies to and from them. The GPU's context must be current."""

    def __init__(self, driver: Any, stream: Any) -> None:
        self.driver, self.stream = driver, stream
        # An iteration asks for the same sizes as the last, so it allocates nothing.
        self.spare: defaultdict[int, list[Any]] = defaultdict(list)
        self.lent: dict[weakref.ref[Buffer], tuple[Any, int]] = {}
        # Filled by weak references, since a finaliser in Python would swallow a Ctrl-C that arrived in it.
        self.dropped: list[weakref.ref[Buffer]] = []
        self.allocated = self.budget = 0
        # Two, so that the host fills or empties one while the other is in flight.
        self.pinned = [(driver.pagelocked_empty(PINNED_BYTES, np.uint8), driver.Event()) for _ in range(2)]

    def _take_back(self) -> None:
        while self.dropped:
            allocation, size = self.lent.pop(self.dropped.pop())
            self.spare[size].append(allocation)

    @property
    def in_use(self) -> int:
        """The bytes of the buffers that are alive."""
        self._take_back()
        return sum(size for _, size in self.lent.values())

    def claim(self, sharers: int) -> None:
        """Set this process's budget to an equal share, among `sharers`, of the memory that is free now."""
        self.release_spare()
        self.budget = self.in_use + int(USABLE_SHARE * self.driver.mem_get_info()[0] / sharers)

    def release_spare(self) -> None:
        """Give the buffers that are not in use back to the driver."""
        self._take_back()
        self.stream.synchronize()
        for size, allocations in self.spare.items():
            while allocations:
                allocations.pop().free()
                self.allocated -= size

    def allocate(self, size: int) -> Buffer:
        """Allocate `size` bytes, reusing a spare buffer if there is one. The contents are undefined."""
        self._take_back()
        if self.spare[size]:
            allocation = self.spare[size].pop()
        else:
            if self.allocated + size > self.budget:
                self.release_spare()
            try:
                allocation = self.driver.mem_alloc(size)
            except self.driver.MemoryError:
                self.release_spare()
                allocation = self.driver.mem_alloc(size)
            self.allocated += size
        buffer = Buffer(int(allocation))
        self.lent[weakref.ref(buffer, self.dropped.append)] = (allocation, size)
        return buffer

    def upload(self, address: int, array: Array) -> None:
        """Copy a contiguous array to the address."""
        flat = array.reshape(-1).view(np.uint8)
        for index, part in enumerate(split_range(flat.size, PINNED_BYTES)):
            buffer, copied = self.pinned[index % 2]
            copied.synchronize()
            buffer = buffer[: part.stop - part.start]
            buffer[:] = flat[part]
            self.driver.memcpy_htod_async(address + part.start, buffer, self.stream)
            copied.record(self.stream)

    def download(self, array: Array, address: int, *, add: bool = False) -> None:
        """Copy, or add, what lies at the address to a contiguous array."""
        flat = array.reshape(-1)
        parts = split_range(flat.size, PINNED_BYTES // flat.itemsize)

        def landing(index: int) -> tuple[Array, Any]:
            buffer, copied = self.pinned[index % 2]
            return buffer[: flat[parts[index]].nbytes].view(flat.dtype), copied

        for index in range(len(parts) + 1):
            if index < len(parts):
                buffer, copied = landing(index)
                self.driver.memcpy_dtoh_async(
                    buffer, address + flat.itemsize * parts[index].start, self.stream
                )
                copied.record(self.stream)
            if index:
                buffer, copied = landing(index - 1)
                copied.synchronize()
                if add:
                    flat[parts[index - 1]] += buffer
                else:
                    flat[parts[index - 1]] = buffer
