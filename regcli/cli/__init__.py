"""The `reg` command. It finds the command NAME as `command` in regcli/cli/commands/NAME.py."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import click

from regcli.cli import process
from regcli.cli.common import examples_text
from regcli.cli.failures import describe_failure
from regcli.cli.output import Output
from regcli.version import VERSION


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(path.stem for path in (Path(__file__).parent / "commands").glob("[a-z]*.py"))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = importlib.import_module(f"regcli.cli.commands.{cmd_name}").command
        return command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        names = self.list_commands(ctx)
        if args[0] not in names and not args[0].startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            nearest = get_close_matches(args[0], names, 1)
            remedy = f"Did you mean '{nearest[0]}'?" if nearest else f"The commands are {', '.join(names)}."
            ctx.fail(f"No such command {args[0]!r}. {remedy}")
        return super().resolve_command(ctx, args)

    def main(self, args: Sequence[str] | None = None, prog_name: str | None = None, **extra: Any) -> NoReturn:  # type: ignore[override]
        """Every way to end becomes an exit status, at most one message, and with `--json` one document."""
        words = [str(word) for word in (sys.argv[1:] if args is None else args)]
        if words[:1] == ["help"]:
            words = [*words[1:2], "--help"]
        options = words[: words.index("--")] if "--" in words else words
        output = Output(["reg", *words], json="--json" in options)
        try:
            status = super().main(words, prog_name, standalone_mode=False, obj=output, **extra) or 0
            output.finish()
        except (Exception, KeyboardInterrupt) as error:
            message, status = describe_failure(error)
            output.fail(message, status)
        sys.exit(status)

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        """The console script. Unlike `main`, it owns the process: its environment, its signals and its end."""
        process.prepare()
        try:
            self.main(*args, **kwargs)
        except SystemExit as end:
            process.leave(end.code)


@click.group(
    "reg",
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=examples_text(
        """
        reg run fixed.nii.gz moving.nii.gz -o result
        reg apply result labels.nii.gz --labels -o warped_labels.nii.gz
        reg eval result --fixed-labels a.nii.gz --moving-labels b.nii.gz
        reg run --help
        """
    )
    + "\n\nExit status: 0 done; 1 the work failed; 2 bad usage, preset or input; 3 a --require was not met;"
    " 130 and 143 after SIGINT and SIGTERM.",
)
@click.version_option(VERSION, "--version", message="reg %(version)s")
def main() -> None:
    """Register medical images, in 2D and 3D, without folding space."""
