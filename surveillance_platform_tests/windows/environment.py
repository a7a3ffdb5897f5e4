"""Builds a Windows Python under Wine, with this checkout's dependencies as `constraints.txt` pins them.

It is kept in SURVEIL_WINE_CACHE, or else in the user's cache folder. Each part is named for what it is made
from, so checkouts share what they can, and a part whose build was cut short is built again.
"""

import os
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from filelock import FileLock
from platformdirs import user_cache_path

CHECKOUT = Path(__file__).parents[2]
PYTHON = "3.12"
OLD_DUCKDB = "1.2.2"
COMPILER = "x86_64-w64-mingw32-gcc"
TOOLS = {
    "wine": "Debian's packages wine and wine64",
    COMPILER: "Debian's package gcc-mingw-w64-x86-64-win32",
    "micromamba": "conda-forge",
}
STARTUP = Path(__file__).with_name("startup")
SHIM = Path(__file__).with_name("bcryptprimitives.c")


@dataclass(frozen=True)
class Windows:
    prefix: Path
    python: Path
    packages: Path
    old_duckdb: Path

    def command(self, *arguments):
        return ["wine", str(self.python / "python.exe"), *map(spelled, arguments)]

    def variables(self, *first_on_path):
        """No setting of the host's Python gets through, so text is in cp1252, as on a Western Windows."""
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "NUMBA_CACHE", "DAGSTER"))}
        path = ";".join(map(spelled, [*first_on_path, STARTUP, CHECKOUT]))
        return (
            kept
            | _wine_variables(self.prefix)
            | {"PYTHONPATH": path, "PYTHONUSERBASE": spelled(self.packages)}
        )


def spelled(argument):
    """A path as Windows programs write it. Anything else as it is."""
    return "Z:" + str(argument).replace("/", "\\") if isinstance(argument, Path) else str(argument)


def build():
    if missing := [f"  {tool}, from {source}" for tool, source in TOOLS.items() if not shutil.which(tool)]:
        sys.exit("\n".join(["The Windows check needs x86-64 Linux, and these on the PATH:", *missing]))
    cache = Path(os.environ.get("SURVEIL_WINE_CACHE") or user_cache_path("surveillance-platform") / "wine")
    cache = cache.expanduser().resolve()
    cache.mkdir(parents=True, exist_ok=True)
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    pins = CHECKOUT / "constraints.txt"

    def part(name, made_from, make):
        folder = cache / f"{name}-{sha256(repr(made_from).encode()).hexdigest()[:8]}"
        if not (folder / ".built").exists():
            print(f"Building {folder}", flush=True)
            shutil.rmtree(folder, ignore_errors=True)
            make(folder)
            (folder / ".built").touch()
        return folder

    def packages(folder):
        """As a user's site folder, since pywin32 needs its `.pth` file read."""
        site = folder / f"Python{PYTHON.replace('.', '')}" / "site-packages"
        _install_wheels(uv, site, "--constraint", pins, *project["dependencies"])

    with FileLock(cache / "build.lock"):
        uv = part("uv", (), _install_uv) / "bin" / "uv"
        return Windows(
            part("prefix", _output("wine", "--version"), _make_prefix),
            part("python", (PYTHON, SHIM.read_bytes()), _install_python),
            part("packages", (PYTHON, project["dependencies"], pins.read_bytes()), packages),
            part("duckdb", (PYTHON, OLD_DUCKDB), lambda to: _install_wheels(uv, to, f"duckdb=={OLD_DUCKDB}")),
        )


def _wine_variables(prefix):
    return {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        # Microsoft's C runtime, as Wine's lacks what NumPy calls. No Mono, Gecko, menus or crash dialog.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml,winemenubuilder.exe,winedbg.exe=",
        "LC_ALL": "C.UTF-8",
    }


def _make_prefix(folder):
    for command in (["wine", "wineboot", "--init"], ["wine", "winecfg", "-v", "win10"]):
        subprocess.run(command, env=os.environ | _wine_variables(folder), check=True)


def _install_python(folder):
    channel = ["--platform", "win-64", "--override-channels", "--channel", "conda-forge"]
    _run("micromamba", "create", "--yes", "--quiet", "--prefix", folder, *channel, f"python={PYTHON}")
    (folder / "DLLs" / "_wmi.pyd").unlink()  # `platform` does without it, and it fails under Wine
    _run(COMPILER, "-shared", "-o", folder / "bcryptprimitives.dll", SHIM, "-ladvapi32")


def _install_uv(folder):
    """pip would choose dependencies for the host: uvloop, and neither pywin32 nor colorama."""
    _run(sys.executable, "-m", "pip", "install", "--quiet", "--target", folder, "uv")


def _install_wheels(uv, folder, *requirements):
    target = ["--python-platform", "x86_64-pc-windows-msvc", "--python-version", PYTHON, "--target", folder]
    _run(uv, "pip", "install", "--quiet", "--python", sys.executable, *target, *requirements)


def _run(*command):
    subprocess.run(command, check=True)


def _output(*command):
    return subprocess.run(command, check=True, capture_output=True).stdout


if __name__ == "__main__":
    build()
