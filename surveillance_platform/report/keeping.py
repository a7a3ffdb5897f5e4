"""Text that is slow to make and holds nothing of a study's data, kept in the user's cache between runs."""

import gzip
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from importlib.metadata import version
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    return user_cache_path() / "surveillance-platform"


def kept(path: Path, make: Callable[[], str]) -> str:
    """What the file holds; failing that, it is made, and written there if it can be."""
    # Gzip's checksum catches a file that is damaged, or that another run is still writing.
    with suppress(OSError, EOFError, zlib.error):
        if content := gzip.decompress(path.read_bytes()):
            return content.decode()
    text = make()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode(), compresslevel=1, mtime=0))
    return text


def kept_for(key: str, make: Callable[[], str]) -> str:
    """As `kept`, for what depends only on `key`, on Altair and on the report's own code."""
    name = sha256(f"{_code_hash()} {key}".encode()).hexdigest()[:32]
    return kept(cache_folder() / "templates" / f"{name}.gz", make)


@cache
def _code_hash() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(path for name in ("report", "tables") for path in (package / name).rglob("*.py"))
    return sha256(b"".join([version("altair").encode(), *map(Path.read_bytes, sources)])).hexdigest()
