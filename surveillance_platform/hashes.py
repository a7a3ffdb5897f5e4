"""Hashes of values and of the package's own code. Every fingerprint and cache key is made from these."""

import ast
import json
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

_PACKAGE = Path(__file__).parent
_SOURCE_SUFFIXES = (".py", ".sql", ".html", ".css", ".js")


def digest(*values: Any) -> str:
    """A hash of JSON values and sections of the settings."""
    text = json.dumps(values, sort_keys=True, default=lambda section: section.model_dump(mode="json"))
    return sha256(text.encode()).hexdigest()


@cache
def code_hash(*folders: str) -> str:
    """A hash of the source in these folders of the package, or in all of it.

    Python's comments, docstrings and layout do not count, so editing them makes nothing stale. Parsing the
    package takes a second, so the answer is kept in the user's cache, under a hash of the files' bytes.
    """
    if missing := [folder for folder in folders if not (_PACKAGE / folder).is_dir()]:
        raise FileNotFoundError(f"the package has no folder {missing[0]}")
    paths = (path for folder in folders or [""] for path in (_PACKAGE / folder).rglob("*"))
    sources = {
        path.relative_to(_PACKAGE).as_posix(): path.read_text(encoding="utf-8")
        for path in paths
        if path.suffix in _SOURCE_SUFFIXES
    }
    cached = user_cache_path() / "surveillance-platform" / "code-hashes" / digest(sources)
    with suppress(OSError):
        if len(known := cached.read_text(encoding="ascii", errors="replace")) == len(cached.name):
            return known
    found = digest({name: _code(text) if name.endswith(".py") else text for name, text in sources.items()})
    with suppress(OSError):
        cached.parent.mkdir(parents=True, exist_ok=True)
        cached.write_text(found, encoding="ascii")
    return found


def _code(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = [statement for statement in node.body if not _is_docstring(statement)]
    return ast.unparse(tree)


def _is_docstring(statement: ast.stmt) -> bool:
    return isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
