"""Making sure that Ctrl-C stops a command, whenever it is pressed."""

import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def keeping_interrupts() -> Iterator[None]:
    """Raise `KeyboardInterrupt` at the end, if SIGINT or SIGTERM came and the block swallowed it.

    Dagster handles both during a run, and forgets one that follows the last step. Python writes each
    signal's number to the wakeup socket, whoever handles it.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer, reader.makefile("rb") as numbers:
        writer.setblocking(False)
        previous = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous)
        writer.shutdown(socket.SHUT_WR)
        if {signal.SIGINT, signal.SIGTERM} & set(numbers.read()):
            raise KeyboardInterrupt
