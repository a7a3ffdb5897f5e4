"""Notification that Numba is compiling, which to a user would otherwise look like a hang."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class _StartListener(event.Listener):
    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback

    def on_start(self, started: event.Event) -> None:
        self._callback()

    def on_end(self, ended: event.Event) -> None:
        pass


@contextmanager
def on_compile(callback: Callable[[], object]) -> Iterator[None]:
    """Call `callback` each time that Numba starts to compile a function, in whichever thread compiles it.

    Loading a kernel from the cache does not count.
    """
    with event.install_listener("numba:compile", _StartListener(callback)):
        yield
