"""Warnings to the user. Each is logged, and kept for the verdict of the job that raised it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger(__name__)

# Not a logging handler: that would miss warnings when the log is silenced, and mix those of two threads.
_open_lists: ContextVar[tuple[list[str], ...]] = ContextVar("warnings", default=())


class MachineWarning(str):
    """A warning about the machine, which casts no doubt on the volume, and so leaves the verdict alone."""


def warn(message: str, *values: object) -> None:
    """Log a warning, formatted as `logging` would, and add it to every open `collected_warnings`."""
    text = message % values if values else message
    for texts in _open_lists.get():
        if text not in texts:
            texts.append(text)
    log.warning("%s", text)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Give a list that gains each distinct warning that this thread raises inside the block."""
    texts: list[str] = []
    token = _open_lists.set((*_open_lists.get(), texts))
    try:
        yield texts
    finally:
        _open_lists.reset(token)
