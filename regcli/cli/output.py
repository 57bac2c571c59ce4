"""Everything a command prints. Results go to stdout; progress, warnings and errors go to stderr."""

import os
import re
import sys
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, TextIO

import click

from regcli.io.plain_data import plain

# Control characters other than the line feed, lone surrogates from undecodable names, and direction overrides.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\u202a-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    """File names and the like, made unable to steer a terminal."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty() and os.environ.get("TERM") != "dumb"


class Output:
    """A command's voice. `command` is the command line; `json` and `quiet` are the two flags."""

    def __init__(self, command: Sequence[str] = (), json: bool = False, quiet: bool = False) -> None:
        self.command = list(command)
        self.json = json
        self.quiet = quiet
        self._document: dict[str, Any] | None = None

    @property
    def shows_text(self) -> bool:
        return not (self.json or self.quiet)

    @property
    def shows_progress(self) -> bool:
        return not self.quiet and is_terminal(sys.stderr)

    def say(self, text: object = "") -> None:
        """A line of the result, for people."""
        if self.shows_text:
            _write(sys.stdout, printable(text))

    def detail(self, title: str, text: object) -> None:
        """An indented line of a summary."""
        if self.shows_text:
            _write(sys.stdout, f"  {title:<11}" + _wrapped(sys.stdout, printable(text), 13, 13))

    def table(self, columns: Sequence[str], rows: Iterable[Sequence[object]], numeric: Sequence[int] = ()) -> None:
        """Part of the result. Cells are plain text; the columns whose indices are in `numeric` align right."""
        if not self.shows_text:
            return
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, show_header=any(columns))
        for index, name in enumerate(columns):
            table.add_column(Text(printable(name)), justify="right" if index in numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        console = Console(width=None if is_terminal(sys.stdout) else 10_000, force_terminal=_coloured(sys.stdout))
        with console.capture() as drawn:
            console.print(table)
        _write(sys.stdout, "\n".join(line.rstrip() for line in drawn.get().splitlines()))

    def note(self, text: object) -> None:
        """What is going on."""
        if not self.quiet:
            _tell("", text)

    def warn(self, text: object) -> None:
        if not self.quiet:
            _tell("warning: ", text, "yellow")

    def document(self, content: dict[str, Any]) -> None:
        """What `--json` prints when the command ends. If it then fails, `error` and `exit_status` are added."""
        self._document = content

    def finish(self) -> None:
        document, self._document = self._document, None
        if self.json and document is not None:
            import json

            _write(sys.stdout, json.dumps(plain(document), indent=2, allow_nan=False))

    def fail(self, message: str, status: int) -> None:
        _tell("error: ", message, "red")
        self.document({**(self._document or {}), "error": message, "exit_status": status})
        with suppress(OSError):
            self.finish()


def _coloured(stream: TextIO | None) -> bool:
    return is_terminal(stream) and not os.environ.get("NO_COLOR")


def _wrapped(stream: TextIO | None, text: str, start: int, indent: int) -> str:
    """On a terminal, a line that begins at column `start` breaks between words. A log keeps it whole."""
    if stream is None or not is_terminal(stream) or "\n" in text:
        return text
    try:
        width = os.get_terminal_size(stream.fileno()).columns
    except OSError:
        return text
    if width <= 2 * start:
        return text
    wrapper = textwrap.TextWrapper(width, " " * start, " " * indent, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(text)[start:]


def _tell(label: str, text: object, colour: str | None = None) -> None:
    message = _wrapped(sys.stderr, printable(text), len(label), 0)
    if colour and _coloured(sys.stderr):
        label = click.style(label, fg=colour, bold=True)
    with suppress(OSError):  # a full log must not cost the result
        _write(sys.stderr, label + message)


def _write(stream: TextIO | None, line: str) -> None:
    """A reader that has gone away, as with `| head`, is no error: the work goes on."""
    if stream is None:
        return
    encoding = stream.encoding or "utf-8"
    with suppress(BrokenPipeError):
        stream.write(line.encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
