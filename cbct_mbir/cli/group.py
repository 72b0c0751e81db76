"""Turns errors into messages and exit codes, and sends the log to stderr."""

import logging
from typing import Any

import click

from cbct_mbir.errors import InputError


class Refusal(click.ClickException):
    exit_code = 2


class StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        click.echo(prefix + record.getMessage(), err=True)


class CommandGroup(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        log = logging.getLogger("cbct_mbir")
        log.setLevel(logging.INFO)
        handler = StderrHandler()
        log.addHandler(handler)
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise Refusal(str(error)) from error
        except MemoryError as error:
            raise Refusal("Out of memory. Set scan.binning, or ask for a smaller volume.") from error
        except OSError as error:
            raise Refusal(str(error)) from error
        finally:
            log.removeHandler(handler)
