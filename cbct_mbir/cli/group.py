"""Turns errors into messages and exit codes, and sends the log to stderr."""

import atexit
import gc
import logging
import os
import shlex
from typing import Any

import click

from cbct_mbir.errors import explain
from cbct_mbir.runtime.signals import interrupt, on_stop_signals

ARGUMENTS = "cbct_mbir.arguments"  # their key in the context's `meta`


def command_line() -> str:
    """The command that is running, as a shell would take it."""
    return shlex.join(["cbct-mbir", *click.get_current_context().meta[ARGUMENTS]])


class StderrHandler(logging.Handler):
    """Writes the log as plain lines, with warnings marked."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + record.getMessage(), err=True)


class CommandGroup(click.Group):
    """Runs a command with the log on stderr, and users' errors as messages."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Python would search the libraries' objects for cycles as they load, and again at the exit, which is
        # a tenth of a small job. Young cycles, which may hold a frame, are still collected soon.
        gc.set_threshold(2000, 20, 100)
        atexit.register(gc.freeze)
        return super().__call__(*args, **kwargs)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        # Our own threads do the work in parallel; BLAS's would ignore --threads and fight them.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        log = logging.getLogger("cbct_mbir")
        handler, level = StderrHandler(), log.level
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        try:
            with on_stop_signals(interrupt):  # so that SIGTERM too removes temporary files
                return super().invoke(ctx)
        except BaseException as error:
            if not (explanation := explain(error)):
                raise
            click.echo(explanation[0], err=True)
            ctx.exit(explanation[1])
        finally:
            log.removeHandler(handler)
            log.setLevel(level)
