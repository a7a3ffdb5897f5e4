"""Independent fits, run one after another on this machine or side by side on a Dask cluster."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import starmap
from typing import TYPE_CHECKING, Any, TypeVar

from surveillance_platform.errors import SettingsError, SurveillanceError
from surveillance_platform.hashes import code_hash
from surveillance_platform.study.settings import ComputeSettings

if TYPE_CHECKING:
    from distributed import Client, Future

Result = TypeVar("Result")

CONNECT_SECONDS = 5
WORKER_SECONDS = 60


class ClusterError(SurveillanceError):
    """The cluster cannot be reached, or cannot give the results that this machine would."""


def map_tasks(
    function: Callable[..., Result],
    arguments: Iterable[tuple[Any, ...]],
    compute: ComputeSettings,
    threads: int = 1,
) -> Generator[Result]:
    """`function(*each)` for each of `arguments`, in order. `function` must be importable by its name.

    Arguments are taken, and results held, only a few tasks ahead of the caller, so memory does not grow with
    the number of tasks. A task whose worker dies is run again on another. With no cluster, so many
    `threads` each take a task.
    """
    if compute.scheduler is not None:
        with _connect(compute.scheduler) as client:
            submitted = (client.submit(_Task(function, each, code_hash()), pure=False) for each in arguments)
            for future in _ahead(submitted, lambda: 2 * max(1, sum(client.nthreads().values()))):
                yield _result(future, client)
    elif threads > 1:
        with ThreadPoolExecutor(threads) as pool:
            for started in _ahead((pool.submit(function, *each) for each in arguments), lambda: threads + 1):
                yield started.result()
    else:
        yield from starmap(function, arguments)


def _ahead(futures: Iterator[Result], most: Callable[[], int]) -> Iterator[Result]:
    """The futures in order, with up to `most()` of them submitted before the first is given out."""
    running: deque[Result] = deque()
    for future in futures:
        running.append(future)
        if len(running) >= most():
            yield running.popleft()
    while running:
        yield running.popleft()


class _Task:
    """A call that carries its arguments, since Dask would look inside bare ones for tasks of its own."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...], code: str) -> None:
        self.function, self.arguments, self.code = function, arguments, code

    def __call__(self) -> Any:
        if self.code != code_hash():
            raise ClusterError("a Dask worker has another version of surveillance-platform than this machine")
        return self.function(*self.arguments)


@contextmanager
def _connect(address: str) -> Iterator["Client"]:
    try:
        from distributed import Client, KilledWorker
        from distributed.client import FutureCancelledError
    except ImportError:
        raise SettingsError(
            "[compute] scheduler needs Dask: install surveillance-platform with its `cluster` extra"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise SettingsError(f"[compute] scheduler {address!r} is not an address: {error}") from None
    except OSError:
        raise ClusterError(
            f"no Dask scheduler answers at {address}; start one, or remove [compute] scheduler to run here"
        ) from None
    try:
        yield client
    except KilledWorker:
        raise ClusterError(f"one fit killed several workers of {address}; they may lack memory") from None
    except FutureCancelledError:
        raise ClusterError(f"the connection to the Dask scheduler at {address} was lost") from None
    finally:
        client.close(timeout=CONNECT_SECONDS)


def _result(future: "Future", client: "Client") -> Any:
    """Wait for as long as the cluster has a worker; Dask alone would wait for ever without one."""
    last_seen = time.monotonic()
    while True:
        try:
            return future.result(timeout=1)
        except TimeoutError:
            if future.status == "error":
                raise
        if future.done():
            return future.result()
        if client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > WORKER_SECONDS:
            raise ClusterError(f"the Dask scheduler at {client.scheduler.address} has no workers")
