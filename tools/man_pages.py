"""The man pages, from the commands' own help and from sections of docs/, so that nothing is written twice."""

import inspect
import itertools
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path

import click
from markdown_it.tree import SyntaxTreeNode

from regcli.cli import main
from regcli.version import VERSION
from tools import roff

_OVERVIEW = """\
reg finds the transform that aligns a moving image with a fixed one. It reads NIfTI, DICOM and other formats, works from
coarse to fine through the stages of a preset, and writes the warped image, the displacement field, the Jacobian map and
a report. It is research software, not a medical device.

Positions are in LPS millimetres. Results go to stdout; progress, warnings and errors go to stderr. Every command takes
`--json` and `--quiet`.
"""
_COMPLETION = """\
`make install` sets up completion for bash, zsh and fish. After any other installation, put one of these lines in the
shell's start-up file:

```text
eval "$(_REG_COMPLETE=bash_source reg)"
eval "$(_REG_COMPLETE=zsh_source reg)"
_REG_COMPLETE=fish_source reg | source
```
"""


def man_pages(docs: Path, preset_keys: str) -> dict[str, str]:
    """By file name."""
    root = click.Context(main, info_name="reg", **main.context_settings)
    commands = {
        f"reg-{name}": click.Context(main.get_command(root, name), root, name) for name in main.list_commands(root)
    }
    unattended = (docs / "unattended.md").read_text("utf-8")
    shared = [
        ".SH EXIT STATUS",
        *roff.lines_of(_first_table(unattended, "Exit status and output")),
        ".SH ENVIRONMENT",
        *roff.lines_of(_first_table(unattended, "Environment")),
    ]
    files = [".SH FILES", *roff.lines_of(_first_table((docs / "results.md").read_text("utf-8"), "The result folder"))]

    pages = {}
    for name, context in commands.items():
        related = ["reg(1)"] + ["reg-preset(5)"] * any("--set" in each.opts for each in context.command.params)
        body = [*_usage(context), *(files if name == "reg-run" else []), *_examples(context.command), *shared]
        pages[f"{name}.1"] = _page(name, 1, _summary(context.command), body, related)

    body = [*_usage(root, _OVERVIEW), ".SH COMMANDS"]
    for name, context in commands.items():
        body += [".TP", f"{roff.bold(name)}(1)", roff.inline(_summary(context.command))]
    body += [*_examples(main), *shared, ".SH SHELL COMPLETION", *roff.lines_of(roff.blocks_of(_COMPLETION))]
    pages["reg.1"] = _page("reg", 1, _summary(main), body, [*(f"{name}(1)" for name in commands), "reg-preset(5)"])

    writing = _after((docs / "presets.md").read_text("utf-8"), "Writing your own")
    body = [
        ".SH DESCRIPTION",
        *roff.lines_of(writing),
        ".SH TOP LEVEL",
        *roff.lines_of(_after(preset_keys, "Top level")),
    ]
    related = ["reg(1)", "reg-run(1)", "reg-presets(1)"]
    pages["reg-preset.5"] = _page("reg-preset", 5, "The YAML file that describes a registration.", body, related)
    return pages


def _page(name: str, section: int, summary: str, body: Iterable[str], related: Iterable[str]) -> str:
    lines = [
        r".\" Written by `make docs`.",
        f'.TH {roff.escaped(name.upper())} {section} "" "regcli {VERSION}" "regcli manual"',
        r".\" Options must not be hyphenated, nor lines stretched.",
        *(".nr HY 0", ".nh", ".ds AD l", ".ad l"),
        ".SH NAME",
        rf"{roff.escaped(name)} \- {roff.escaped(summary[0].lower() + summary[1:].removesuffix('.'))}",
        *body,
        ".SH SEE ALSO",
        ", ".join(roff.bold(page[:-3]) + page[-3:] for page in related),
        ".PP",
        "The full manual is the folder docs/ of the source.",
    ]
    return re.sub(r"(?m)^(\.S[HS] .*\n)\.PP\n", r"\1", "\n".join(lines)) + "\n"


def _summary(command: click.Command) -> str:
    return " ".join(inspect.cleandoc(command.help).split("\n\n")[0].split())


def _usage(context: click.Context, description: str | None = None) -> Iterator[str]:
    command = context.command
    options = [each for each in command.get_params(context) if isinstance(each, click.Option) and not each.hidden]
    required = [
        f"{roff.bold(each.opts[0])} {roff.italic(each.make_metavar(context))}" for each in options if each.required
    ]
    optional, *arguments = command.collect_usage_pieces(context)
    yield ".SH SYNOPSIS"
    yield " ".join([roff.bold(context.command_path), optional, *map(roff.italic, arguments), *required])
    yield ".SH DESCRIPTION"
    yield from roff.lines_of(roff.blocks_of(description or inspect.cleandoc(command.help)))
    yield ".SH OPTIONS"
    for option in options:
        names = ", ".join(map(roff.bold, sorted(option.opts, key=len)))
        value = "" if option.is_flag else f" {roff.italic(option.make_metavar(context))}"
        yield from (".TP", names + value, roff.inline(option.help))


def _examples(command: click.Command) -> list[str]:
    """An epilog's examples are its paragraphs that click must not wrap."""
    blocks = [block.removeprefix("\b\n") for block in command.epilog.split("\n\n") if block.startswith("\b")]
    return [".SH EXAMPLES", *roff.example(textwrap.dedent("\n\n".join(blocks)))]


def _after(markdown: str, heading: str) -> list[SyntaxTreeNode]:
    blocks = roff.blocks_of(markdown)
    rest = list(
        itertools.dropwhile(lambda block: block.type != "heading" or block.children[0].content != heading, blocks)
    )
    if not rest:
        raise ValueError(f"the man pages need a section called {heading!r} in docs/")
    return rest[1:]


def _first_table(markdown: str, heading: str) -> list[SyntaxTreeNode]:
    return [next(block for block in _after(markdown, heading) if block.type == "table")]
