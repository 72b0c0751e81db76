"""Lets another thread follow this one's work and stop it, which a signal can do only to the main thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Stopped(Exception):
    """The work was stopped through its `Watcher`."""


class Watcher:
    """The progress of some work, and a request to stop it."""

    def __init__(self) -> None:
        self.progress = {"label": "Preparing", "done": 0, "total": 0}
        self.is_stopped = False

    def report(self, label: str, done: int, total: int) -> None:
        """Note how far a step has come. One that is done no longer says what is going on."""
        stop_if_asked()
        self.progress = (
            {"label": label, "done": done, "total": total} if done < total else {"label": "Working"}
        )


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


def current_watcher() -> Watcher | None:
    """The watcher of this thread's work, if it has one."""
    return _watcher.get()


def stop_if_asked() -> None:
    """Raise `Stopped` if this thread's watcher asks for it. Array work and the kernels call this often."""
    if (watcher := _watcher.get()) and watcher.is_stopped:
        raise Stopped


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    """Within the block, send this thread's progress to `watcher` instead of stderr."""
    token = _watcher.set(watcher)
    try:
        stop_if_asked()
        yield
    finally:
        _watcher.reset(token)
