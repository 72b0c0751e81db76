"""Device buffers that every projector of a back end uses in turn, and copies through pinned memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cbct_mbir.errors import InputError
from cbct_mbir.runtime.arrays import FLOAT_BYTES, Array
from cbct_mbir.runtime.threads import split_range

USABLE_SHARE = 0.9  # of the free memory; the driver needs some for launches
PINNED_FLOATS = 1 << 22  # 16 MiB, at which a copy's overhead no longer counts
VIEW_BYTES = 36  # `struct View` of kernels/footprint.h
LARGEST_GRID = 65535  # blocks, along y and z


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How much of the work fits at once, and the addresses of its buffers."""

    slab_rows: int
    views: int
    slab: int
    frames: int
    staged: int
    spans: int
    poses: int


class DeviceMemory:
    """The buffers on one GPU, and the stream that copies to and from them."""

    def __init__(self, driver: Any) -> None:
        self.driver, self.stream = driver, driver.Stream()
        self.buffers: list[Any] = []
        self.sizes = [0] * 5
        # Two, so that the host fills or empties one while the other is in flight.
        self.pinned = [(driver.pagelocked_empty(PINNED_FLOATS, np.float32), driver.Event()) for _ in range(2)]

    def lay_out(self, volume_shape: tuple[int, ...], frames_shape: tuple[int, ...]) -> Layout:
        """Buffers are kept while they suffice, so a solve allocates nothing after its first iteration."""
        height, views = volume_shape[0], frames_shape[0]
        row, frame = (FLOAT_BYTES * shape[1] * shape[2] for shape in (volume_shape, frames_shape))
        room = (
            int(USABLE_SHARE * (self.driver.mem_get_info()[0] + sum(self.sizes)))
            - 8 * height
            - VIEW_BYTES * views
        )
        if room < row + 2 * frame:
            raise InputError(
                f"The GPU has {max(room, 0) / 2**20:.3g} MiB free, but one view and one row of voxels take "
                f"{(row + 2 * frame) / 2**20:.3g} MiB. Free it, or use --backend cpu."
            )
        # The volume goes first: splitting it means sending data again for each slab.
        for_views = max(min(2 * frame * views, room // 4), 2 * frame)
        slab_rows = min(max((room - for_views) // row, 1), height, LARGEST_GRID)
        chunk = min((room - slab_rows * row) // (2 * frame), views, LARGEST_GRID)
        sizes = [8 * height, VIEW_BYTES * views, chunk * frame, chunk * frame, slab_rows * row]
        if any(size > held for size, held in zip(sizes, self.sizes, strict=True)):
            grown = [max(pair) for pair in zip(sizes, self.sizes, strict=True)]
            self._allocate(grown if sum(grown) <= room else sizes)
        spans, poses, frames, staged, slab = map(int, self.buffers)
        return Layout(
            slab_rows=slab_rows,
            views=chunk,
            slab=slab,
            frames=frames,
            staged=staged,
            spans=spans,
            poses=poses,
        )

    def release(self) -> None:
        """Free every buffer, once the stream is idle."""
        self.stream.synchronize()
        while self.buffers:
            self.buffers.pop().free()
        self.sizes = [0] * len(self.sizes)

    def _allocate(self, sizes: list[int]) -> None:
        self.release()
        self.buffers, self.sizes = [self.driver.mem_alloc(size) for size in sizes], sizes

    def clear(self, address: int, floats: int) -> None:
        """Set this many floats to zero."""
        for part in split_range(floats, 1 << 30):  # PyCUDA's count is 32-bit
            self.driver.memset_d32_async(
                address + FLOAT_BYTES * part.start, 0, part.stop - part.start, self.stream
            )

    def upload(self, address: int, array: Array) -> None:
        """Copy a contiguous array of 4-byte values to the address."""
        flat = array.reshape(-1).view(np.float32)
        for index, part in enumerate(split_range(flat.size, PINNED_FLOATS)):
            buffer, copied = self.pinned[index % 2]
            copied.synchronize()
            buffer = buffer[: part.stop - part.start]
            buffer[:] = flat[part]
            self.driver.memcpy_htod_async(address + FLOAT_BYTES * part.start, buffer, self.stream)
            copied.record(self.stream)

    def add_to(self, array: Array, address: int) -> None:
        """Add what lies at the address to a contiguous array."""
        flat = array.reshape(-1)
        parts = split_range(flat.size, PINNED_FLOATS)
        for index in range(len(parts) + 1):
            if index < len(parts):
                (buffer, copied), part = self.pinned[index % 2], parts[index]
                self.driver.memcpy_dtoh_async(
                    buffer[: part.stop - part.start], address + FLOAT_BYTES * part.start, self.stream
                )
                copied.record(self.stream)
            if index:
                (buffer, copied), part = self.pinned[(index - 1) % 2], parts[index - 1]
                copied.synchronize()
                flat[part] += buffer[: part.stop - part.start]
