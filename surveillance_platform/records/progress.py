"""Shows how far a reading of the records has come: as a bar on a terminal, and elsewhere in lines."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

Progress = Callable[[float], None]
"""It is called with the share of the work that is done."""
QUIET_SECONDS = 3.0


@contextmanager
def showing_progress(label: str, say: Callable[[str], None] | None) -> Iterator[Progress]:
    """With no `say`, nothing is shown."""
    if say and sys.stderr.isatty():
        with click.progressbar(length=100, label=label, file=sys.stderr) as bar:
            yield lambda share: bar.update(round(100 * share) - bar.pos)
        return
    said = time.monotonic()

    def in_lines(share: float) -> None:
        nonlocal said
        if say and time.monotonic() - said >= QUIET_SECONDS:
            say(f"  {label}: [{'#' * round(20 * share):-<20}] {share:.0%}")
            said = time.monotonic()

    yield in_lines
