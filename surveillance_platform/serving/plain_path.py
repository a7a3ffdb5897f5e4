"""A second path to a folder, for Dagster, which reads a path as a glob pattern and as part of a URL."""

import re
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from platformdirs import user_cache_path

from surveillance_platform.errors import UsageError

_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")
_MISREAD = re.compile(rf"{_ESCAPE.pattern}|[\[*]")


def plain_path(folder: Path) -> Path:
    """The folder itself, or else a link to it in the user's cache, which is made again if it is lost."""
    if not _MISREAD.search(str(folder)):
        return folder
    link = user_cache_path() / "surveillance-platform" / "links" / sha256(bytes(folder)).hexdigest()[:16]
    with suppress(OSError):  # it is there already, or the system allows no links
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(folder, target_is_directory=True)
    if link.resolve() == folder.resolve() and not _MISREAD.search(str(link)):
        return link
    if _ESCAPE.search(str(folder)):
        raise UsageError(
            f"Dagster cannot work in {folder}, whose path has a %, and no link to it can be made in "
            f"{link.parent}; rename the folder"
        )
    return folder  # where Dagster runs with its own defaults
