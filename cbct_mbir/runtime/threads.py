"""Threads for array work: NumPy and the FFTs release the GIL, and small blocks stay in cache."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from cbct_mbir.runtime.arrays import Array, Floats
from cbct_mbir.runtime.watching import stop_if_asked

T = TypeVar("T")
U = TypeVar("U")

BLOCK_ELEMENTS = 1 << 17  # half a megabyte of float32, so that a block and its temporaries stay in cache

_threads: int | None = None
_worker = threading.local()


def set_threads(count: int | None) -> None:
    """Use this many threads from now on; None means every core that the process may run on."""
    global _threads
    _threads = count


def usable_cores() -> int:
    """How many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """How many threads array work and projections use. Within one of those threads, it is 1."""
    return 1 if hasattr(_worker, "is_one") else _threads or usable_cores()


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, initializer=setattr, initargs=(_worker, "is_one", True))


if hasattr(os, "register_at_fork"):  # a forked child has the pools, but none of their threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _in_this_context(work: Callable[[U], T]) -> Callable[[U], T]:
    """Let other threads do `work` as this one would, so their warnings count and a watcher stops them."""
    context = copy_context()
    return lambda item: context.copy().run(work, item)


def split_range(count: int, size: int) -> list[slice]:
    """range(count) cut into slices of at most `size`."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def equal_parts(count: int, parts: int) -> list[slice]:
    """range(count) cut into `parts` nearly equal slices. Some are empty if `parts` exceeds `count`."""
    return [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def within(wanted: slice, part: slice) -> slice:
    """The overlap of `wanted` with `part`, counted from the start of `part`. It may be empty."""
    first, stop = (
        min(max(index, part.start), part.stop) - part.start for index in (wanted.start, wanted.stop)
    )
    return slice(first, stop)


def map_blocks(work: Callable[[slice], T], shape: tuple[int, ...], *, touches_next: bool = False) -> list[T]:
    """Call `work`, in threads, on cache-sized slices of the first axis of `shape`.

    Set `touches_next` if `work` also writes into the next block: the even blocks then run first, and the odd
    ones after them.
    """
    stop_if_asked()
    parts = split_range(shape[0], BLOCK_ELEMENTS // max(math.prod(shape[1:]), 1))
    run = map if len(parts) <= 1 or thread_count() == 1 else _pool(thread_count()).map
    rounds = (parts[::2], parts[1::2]) if touches_next else (parts,)
    return [result for together in rounds for result in run(_in_this_context(work), together)]


def map_items(work: Callable[[U], T], items: Sequence[U], workers: int | None = None) -> list[T]:
    """Call `work` on each item, in at most `workers` threads."""
    stop_if_asked()
    workers = min(workers or thread_count(), thread_count())
    return list(
        (map if len(items) <= 1 or workers == 1 else _pool(workers).map)(_in_this_context(work), items)
    )


def map_in_order(work: Callable[[U], T], items: Iterable[U], workers: int) -> Iterator[T]:
    """Yield `work` of each item in turn, while up to `workers` threads are already busy with the next."""
    if min(workers, thread_count()) == 1:
        yield from map(work, items)
        return
    pending: deque[Future[T]] = deque()
    try:
        for item in items:
            pending.append(_pool(workers).submit(_in_this_context(work), item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait(pending)  # after an error, the caller may close the file that they read


def fill(target: Floats, values: Callable[[slice], Array]) -> Floats:
    """Set each block of `target` to `values` of that block's slice, and return it."""

    def work(part: slice) -> None:
        target[part] = values(part)

    map_blocks(work, target.shape)
    return target
