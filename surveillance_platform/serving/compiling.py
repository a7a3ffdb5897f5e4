"""Telling the user when Numba compiles, which would otherwise look like a hang."""

from collections.abc import Callable
from contextlib import AbstractContextManager

from numba.core import event


class CompileNotice(event.Listener):
    """Says so whenever anything is compiled, and nothing if every kernel is in the cache."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say

    def watching(self) -> AbstractContextManager[None]:
        return event.install_listener("numba:compile", self)

    def on_start(self, started: event.Event) -> None:
        self.say("Compiling the samplers for this machine. This takes under a minute, and only once.")

    def on_end(self, ended: event.Event) -> None:
        pass
