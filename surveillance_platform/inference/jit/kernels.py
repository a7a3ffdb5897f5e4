"""The decorators that compile functions with Numba, and the cache that holds their machine code.

A kernel is called from Python, and a step only from compiled code. By default Numba optimises each function
together with all that it calls, so a helper five calls deep is compiled six times. The copies round
differently, and the run that compiles would call other copies than the runs that load the cache. The compiler
classes here optimise each kernel once instead, with its steps linked in.
"""

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core.caching import InTreeCacheLocator
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from platformdirs import user_cache_path

from surveillance_platform.hashes import code_hash
from surveillance_platform.inference.arrays import Integers

Function = TypeVar("Function", bound=Callable[..., Any])


class _StepLibrary(JITCodeLibrary):
    """Code that is only ever linked into a kernel, so it has no machine code and no environment."""

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, name: str, environment: Any) -> None:
        pass

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@contextmanager
def _llvm_option(name: str, value: int, usual: int) -> Iterator[None]:
    """LLVM's options are global, so each is put back. Numba's lock keeps other threads from compiling."""
    llvm.set_option("", f"-{name}={value}")
    try:
        yield
    finally:
        llvm.set_option("", f"-{name}={usual}")


class _KernelLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        """Optimise for short loops, which take most of a small study's time.

        Loops are vectorised, and so are their remainders. They are not interleaved or partly unrolled.
        """
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.internal
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_interleaving = False
        passes = llvm.create_pass_builder(self._codegen._tm, options)
        with _llvm_option("epilogue-vectorization-minimum-VF", 8, 16), _llvm_option("unroll-runtime", 0, 1):
            passes.getModulePassManager().run(self._final_module, passes)


class _KernelCompiler(Compiler):
    library = _KernelLibrary

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class _StepCompiler(_KernelCompiler):
    library = _StepLibrary


# Fused multiply-adds are allowed, but nothing that assumes finite numbers: a failure must stay visible.
# Compiled code allocates nothing, so it can skip reference counting, which costs more than a small sweep.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": _KernelCompiler,
}
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _StepCompiler}
_LOCK = threading.RLock()


@cache
def cache_folder() -> Path | None:
    """The first place that can hold compiled kernels, or None when nothing is writable.

    Numba checks only a kernel's own file for changes, not those it calls into, so the folder is named for
    the whole package's source.
    """
    roots = [os.environ.get("NUMBA_CACHE_DIR"), user_cache_path(), Path(__file__).parents[1] / "__pycache__"]
    name = f"kernels-{code_hash('inference')[:16]}-{numba.__version__}"
    for root in filter(None, roots):
        folder = Path(root, "surveillance-platform", name)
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
    """Cache the functions declared in this block in `cache_folder`. Yields whether there is such a folder."""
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
    """Compile and cache each function separately, and return addresses that `intrinsics.call` can call.

    The functions must later be given arguments of the same types as `references`.
    """
    argument_types = tuple(numba.typeof(reference) for reference in references)
    with _LOCK:  # two threads must not both compile one, since only the one that is kept stays valid
        return np.array([_callback(function, argument_types).address for function in functions], np.int64)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached, and releases the GIL."""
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
