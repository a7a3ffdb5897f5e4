import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import surveillance_platform
from surveillance_platform.inference.jit.events import on_compile

SCRIPT = """
import numpy as np
from surveillance_platform.inference import leave_one_out
leave_one_out._multiply(np.ones((1, 1)), np.ones((1, 1)), np.ones(1), np.ones((1, 1)))
print(sum(leave_one_out._multiply.stats.cache_hits.values()))
"""


def cache_hits(install, cache):
    environment = os.environ | {"PYTHONPATH": str(install), "XDG_CACHE_HOME": str(cache), "HOME": str(cache)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-B", "-c", SCRIPT]
    return int(subprocess.run(command, env=environment, cwd=install, capture_output=True, check=True).stdout)


def test_kernels_are_reused_with_nothing_written_to_the_install_until_its_source_changes(tmp_path):
    install, cache = tmp_path / "install", tmp_path / "cache"
    package = install / "surveillance_platform"
    shutil.copytree(
        Path(surveillance_platform.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    installed = sorted(install.rglob("*"))
    assert [cache_hits(install, cache), cache_hits(install, cache)] == [0, 1]
    assert sorted(install.rglob("*")) == installed

    for line, hits in {"# A comment.\n": 1, "CONSTANT = 1\n": 0}.items():
        with (package / "inference" / "vector_math.py").open("a") as source:
            source.write(line)
        assert cache_hits(install, cache) == hits


def compiler_names(source):
    """The names of Numba's compiler and of LLVM that this source imports, or reaches as attributes."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names.append(ast.unparse(node))
    return [name for name in names if f"{name}.".startswith(("numba.core.", "numba.extending.", "llvmlite."))]


@pytest.mark.parametrize(
    "source",
    [
        "import llvmlite",
        "from numba import core",
        "from numba.extending import intrinsic",
        "numba.core.event",
    ],
)
def test_each_way_to_reach_the_compiler_is_noticed(source):
    assert compiler_names(source)


def test_only_the_jit_package_touches_the_compiler():
    package = Path(surveillance_platform.__file__).parent
    users = [path for path in package.rglob("*.py") if compiler_names(path.read_text(encoding="utf-8"))]
    assert users
    assert [path for path in users if path.parent != package / "inference" / "jit"] == []


def test_the_callback_is_called_for_compiling_and_only_within_its_block():
    calls, double = [], numba.njit(lambda value: 2 * value)
    with on_compile(lambda: calls.append(None)):
        double(1)
        assert len(calls) == 1
        double(2)
    double(1.5)
    assert len(calls) == 1
