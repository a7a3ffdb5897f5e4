"""A thread pool for independent jobs. Kernels release the GIL, so the jobs use several cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
_this_thread = threading.local()


def thread_count() -> int:
    """`NUMBA_NUM_THREADS` if it is set, or else the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS") or cores))


def in_threads(function: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    """Map `function` over the jobs, in order. An error or an interrupt cancels the jobs not yet begun.

    A nested call runs its jobs in the calling thread, so the number of threads stays bounded.
    """
    n_threads = min(thread_count(), len(jobs))
    if n_threads < 2 or hasattr(_this_thread, "is_worker"):
        return [function(job) for job in jobs]
    with ThreadPoolExecutor(n_threads, initializer=lambda: setattr(_this_thread, "is_worker", True)) as pool:
        return list(pool.map(function, jobs))
