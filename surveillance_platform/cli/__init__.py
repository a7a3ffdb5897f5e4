"""The `surveil` command.

Each subcommand is `command` in the module of its name. Those modules import what is heavy inside the
function, so that `--help` and `sql` load neither Dagster nor Numba.
"""

import atexit
import errno
import gc
import glob
import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from surveillance_platform.errors import SurveillanceError, UsageError
from surveillance_platform.version import VERSION

COMMANDS = (
    *("init", "plan", "check", "run", "review", "cases", "notify", "ui", "sql", "export"),
    *("summarize", "evaluate", "simulate", "replicate"),
)


class _Commands(click.Group):
    def main(self, args: Sequence[str] | None = None, *others: Any, **options: Any) -> Any:
        if args is None and os.name == "nt":
            args = list(with_paths_expanded(sys.argv[1:]))
        return super().main(args, *others, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (SurveillanceError, OSError) as error:
            if isinstance(error, OSError) and error.errno == errno.EPIPE:
                raise  # click ends quietly when the reader of a pipe has gone
            click.echo(f"Error: {printable(error)}", err=True)
            ctx.exit(2 if isinstance(error, UsageError) else 1)


def with_paths_expanded(arguments: Sequence[str]) -> Iterator[str]:
    """Expand the home folder, and the patterns given to `init`, which Windows' shells leave to the program.

    Click would expand every argument, and so turn the note "~50 charts" into "C:\\Users\\50 charts".
    """
    for argument in arguments:
        if re.match(r"~($|[/\\])", argument):
            argument = str(Path.home()) + argument[1:]
        is_pattern = arguments[0] == "init" and re.search(r"[*?]", argument)
        # A bracket may be part of a name on Windows, where these two cannot.
        matches = glob.glob(argument.replace("[", "[[]"), recursive=True) if is_pattern else []  # noqa: PTH207
        yield from sorted(matches) or [argument]


def printable(value: object) -> str:
    """Escape control characters, so that a name from a file cannot send commands to the terminal."""
    return "".join(
        c if c.isprintable() or c in "\n\t\xa0" else c.encode("unicode_escape").decode() for c in str(value)
    )


@click.group("surveil", cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, message="%(version)s")
def main() -> None:
    """Bias-corrected Bayesian surveillance of many exposure-outcome pairs.

    A study is a folder: start one with `surveil init DIR`, put data in DIR/inbox, then `surveil run DIR`.
    """
    if os.name == "nt":  # pipes and files would be in the system's code page, which lacks most letters
        for stream in (sys.stdin, sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
                stream.reconfigure(encoding="utf-8", errors=stream.errors)
    # Each chain has its own thread. BLAS's threads would busy-wait for the same cores, at great cost.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports create a million long-lived objects. Scanning them for garbage would take a tenth of a run.
    gc.set_threshold(2_500_000)
    atexit.register(gc.freeze)
