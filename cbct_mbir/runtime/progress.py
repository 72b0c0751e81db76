"""Progress on stderr: a bar on a terminal, plain lines in a batch log, and nothing in library use."""

import logging
import sys
import time
from typing import Self

from tqdm import tqdm

from cbct_mbir.runtime.watching import current_watcher

log = logging.getLogger(__name__)

SECONDS_BETWEEN_LINES = 5.0  # in a batch log


class Progress:
    """A progress display that counts up to `total`. Use it in a `with` block."""

    def __init__(self, label: str, total: int, done: int = 0) -> None:
        self.label, self.total, self.done = label, total, done
        self.last_line = time.monotonic()
        self.watcher = current_watcher()
        if self.watcher:
            self.watcher.report(label, done, total)
        shown = sys.stderr.isatty() and log.isEnabledFor(logging.INFO) and not self.watcher
        self.bar = tqdm(desc=label, total=total, initial=done, leave=False) if shown else None

    def advance(self, count: int = 1, note: str = "") -> None:
        """Mark `count` more steps as done, and show `note` beside the count."""
        self.done += count
        if self.watcher:
            self.watcher.report(self.label, self.done, self.total)
        elif self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(count)
        elif time.monotonic() - self.last_line >= SECONDS_BETWEEN_LINES:
            self.last_line = time.monotonic()
            log.info("%s: %d of %d%s", self.label, self.done, self.total, note and f", {note}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()
