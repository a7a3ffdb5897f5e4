import os
import shutil
import subprocess
import sys
from pathlib import Path

import surveillance_platform

SCRIPT = """
import numpy as np
from surveillance_platform.inference import draw_store
draw_store.DrawStore(slice(0, 2), 1, np.arange(3)).add(range(3), np.zeros((1, 3, 2), np.float32))
print(sum(draw_store._transpose.stats.cache_hits.values()))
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

    with (package / "inference" / "vector_math.py").open("a") as source:
        source.write("\n")
    assert cache_hits(install, cache) == 0
