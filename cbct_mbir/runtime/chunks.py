"""Divides a scan into chunks of views, so that it never has to be in memory whole."""

import math
from collections.abc import Callable

import numpy as np

from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.communicator import SINGLE_PROCESS, Communicator
from cbct_mbir.runtime.memory import available_bytes
from cbct_mbir.runtime.threads import split_range, thread_count

CHUNK_PIXELS = 1 << 24  # 64 MiB of float32
BYTES_A_CHUNK_PIXEL = 256  # memory required for each pixel, so that a chunk's few copies take under a tenth
QUICK_SLICES = 32  # z is the fastest axis, so copying fewer slices wastes most of each fetch from memory
FEWEST_CHUNK_VIEWS = 8  # each chunk of FDK walks the whole volume once
CHUNK_COPIES = 5  # of a chunk of views: as read, corrected, deblurred, filtered and staged


def chunk_pixels() -> int:
    """How many pixels are worked on at once: fewer where memory is short."""
    return min(CHUNK_PIXELS, available_bytes() // BYTES_A_CHUNK_PIXEL)


def views_per_chunk(frame_shape: tuple[int, int]) -> int:
    """How many frames of this shape are worked on at once."""
    return max(chunk_pixels() // math.prod(frame_shape), FEWEST_CHUNK_VIEWS)


def views_at_once(pixels: int) -> int:
    """How many whole frames of this size may be repaired side by side, each in a thread of its own."""
    return min(max(available_bytes() // (BYTES_A_CHUNK_PIXEL * pixels), 1), thread_count())


def floats_for_frames(chunk: int, volume: int) -> int:
    """The floats that FDK may spend on frames, given the sizes of a chunk of views and of the volume.

    A large volume earns more, since it is walked once for each batch of views.
    """
    return max(CHUNK_COPIES * chunk, volume // 10)


def slices_per_chunk(shape: tuple[int, int, int], rank_count: int) -> int:
    """How many slices of a slab [z, y, x] to write at once, so as to use little of a rank's memory."""
    worthwhile = min(QUICK_SLICES, shape[0] // (QUICK_SLICES * rank_count))
    return min(max(chunk_pixels() // (rank_count * shape[1] * shape[2]), worthwhile, 1), shape[0])


def own_chunks(
    frames_shape: tuple[int, int, int], ranks: Communicator = SINGLE_PROCESS, most: int | None = None
) -> list[slice]:
    """Cut this rank's share of the views into chunks, of at most `most` views if that is given."""
    own = ranks.own_part(frames_shape[0])
    parts = split_range(own.stop - own.start, most or views_per_chunk(frames_shape[1:]))
    return [slice(own.start + part.start, own.start + part.stop) for part in parts]


def stacked_views(read: Callable[[slice], Floats], views: Array) -> Floats:
    """Read the frames of these views, which need not be consecutive, into one stack."""
    return np.concatenate([read(slice(view, view + 1)) for view in views.tolist()])
