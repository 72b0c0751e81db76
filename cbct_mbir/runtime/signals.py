"""Temporary signal handlers."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cbct_mbir.errors import Interrupted


def interrupt(signal_number: int) -> None:
    """A signal handler that raises `Interrupted`, so that temporary files are cleaned up."""
    raise Interrupted(signal_number)


@contextmanager
def on_stop_signals(handler: Callable[[int], None]) -> Iterator[None]:
    """Send SIGINT and SIGTERM to `handler` inside the `with` block.

    Python allows this in the main thread only, so in any other it does nothing.
    """
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = [signal.signal(number, lambda received, _: handler(received)) for number in numbers]
    try:
        yield
    finally:
        for number, restored in zip(numbers, previous, strict=True):
            signal.signal(number, restored)
