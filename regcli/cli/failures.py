"""From an exception to one message and an exit status."""

import os
import signal

import click

from regcli.cli.process import Stopped
from regcli.errors import RegError


def describe_failure(error: BaseException) -> tuple[str, int]:
    if stop := _interruption_behind(error):
        number = stop.signal if isinstance(stop, Stopped) else signal.SIGINT
        return f"Stopped by {number.name}.", 128 + number
    if os.environ.get("REGCLI_DEBUG"):
        import traceback

        traceback.print_exception(error)
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return f"Give a command.\n\n{error.format_message()}", 2
    if isinstance(error, click.UsageError) and error.ctx:
        return f"{error.format_message()}\nSee '{error.ctx.command_path} --help'.", 2
    if isinstance(error, click.ClickException):
        return error.format_message(), error.exit_code
    if isinstance(error, RegError):
        return str(error), error.exit_status
    if isinstance(error, MemoryError):
        return "Out of memory. Allow the job more memory, or crop or downsample the images.", 1
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}.", 1
    advice = "This is a fault in reg; run it again with REGCLI_DEBUG=1 and report the traceback."
    return f"{type(error).__name__}: {error}\n{advice}", 1


def _interruption_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """click, numba and the import system wrap what a signal handler raises in exceptions of their own."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error
