"""How functions are compiled, and where the machine code is kept."""

import math
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core.caching import InTreeCacheLocator
from numba.extending import intrinsic
from numpy.typing import NDArray
from platformdirs import user_cache_path

from surveillance_platform.inference.optimising import KernelCompiler, StepCompiler
from surveillance_platform.inference.source_hash import inference_hash

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Integers = NDArray[np.int64]
Indices = NDArray[np.uint64]  # unsigned, so that indexing by them needs no check for negatives
Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are allowed, but nothing that assumes finite numbers: a failure must stay visible.
# Compiled code allocates nothing, so it can skip reference counting, which costs more than a small sweep.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": KernelCompiler,
}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": StepCompiler}
_MARGIN = 24
_LOCK = threading.RLock()


@cache
def cache_folder() -> Path | None:
    """The first place that can hold compiled kernels, or None when nothing is writable.

    Numba checks only a kernel's own file for changes, not those it calls into, so the folder is named for
    the whole package's source.
    """
    roots = [os.environ.get("NUMBA_CACHE_DIR"), user_cache_path(), Path(__file__).with_name("__pycache__")]
    for root in filter(None, roots):
        folder = Path(root, "surveillance-platform", f"kernels-{inference_hash()}-{numba.__version__}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class KernelLocator(InTreeCacheLocator):
    """Points Numba's cache at `cache_folder`."""

    def get_cache_path(self) -> str:
        return str(cache_folder())


@contextmanager
def _caching() -> Iterator[bool]:
    """Functions that are declared meanwhile go to `cache_folder`. Yields whether there is one."""
    with _LOCK:
        previous = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.{KernelLocator.__name__}"
        try:
            yield cache_folder() is not None
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = previous


def cached(function: Function, **options: Any) -> Function:
    """Compile a function with these Numba options, and keep it in `cache_folder`."""
    with _caching() as has_folder:
        return numba.njit(cache=has_folder, **options)(function)


@cache
def _callback(function: Callable[..., None], argument_types: tuple[Any, ...]) -> Any:
    with _caching() as has_folder:
        return numba.cfunc(numba.void(*argument_types), cache=has_folder, **_OPTIONS)(function)


def addresses(functions: list[Callable[..., None]], *references: Any) -> Integers:
    """Compile and cache each function on its own, for `call` with references of the same types as these."""
    argument_types = tuple(numba.typeof(reference) for reference in references)
    with _LOCK:  # two threads must not both compile one, since only the one that is kept stays valid
        return np.array([_callback(function, argument_types).address for function in functions], np.int64)


@intrinsic
def call(typing_context: Any, address: Any, references: Any) -> Any:
    """Call one of `addresses` with a tuple of references."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.extract_value(arguments[1], index) for index in range(len(references))]
        kind = ir.FunctionType(context.get_value_type(numba.void), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)
        return context.get_dummy_value()

    return numba.void(address, references), generate


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached, and releases the interpreter lock."""
    return cached(function, nogil=True, **_OPTIONS)


def step(function: Function) -> Function:
    """Compile a function that only compiled code may call."""
    return numba.njit(**_STEP_OPTIONS)(function)


def inline(function: Function) -> Function:
    """As `step`, for a scalar function that must be inlined so that its caller's loop can vectorise."""
    return numba.njit(forceinline=True, **_STEP_OPTIONS)(function)


def reduction(function: Function) -> Function:
    """As `inline`, for a sum that may be taken in any order. It must write to no array.

    A loop that writes is compiled in two forms, chosen by where its arrays lie in memory, and they would
    round differently.
    """
    return numba.njit(forceinline=True, **_STEP_OPTIONS | {"fastmath": {"contract", "reassoc"}})(function)


class Arena:
    """Work arrays, cut from blocks of at least `size` numbers, which the system can back with large pages.

    Each has room around it, so that neither threads nor vector loops see it touch another.
    """

    def __init__(self, size: int = 0) -> None:
        self._size, self._free = size, np.empty(0)

    def full(self, shape: int | tuple[int, ...], value: float | Floats | None = None) -> Floats:
        """Zeros, unless a value is given."""
        size = shape if isinstance(shape, int) else math.prod(shape)
        taken = size + -size % 8 + _MARGIN
        if taken > len(self._free):
            block = np.zeros(max(self._size, taken) + _MARGIN)
            self._free = block[_MARGIN - block.ctypes.data % 64 // 8 :]
        array, self._free = self._free[:size].reshape(shape), self._free[taken:]
        if value is not None:
            array[...] = value
        return array


def full(shape: int | tuple[int, ...], value: float | Floats | None = None) -> Floats:
    """One work array."""
    return Arena().full(shape, value)
