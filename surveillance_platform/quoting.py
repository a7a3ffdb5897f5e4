"""Paths in the commands that messages suggest."""

import os
import re
import shlex


def quoted(path: str | os.PathLike[str]) -> str:
    """As the user's shell takes it. Windows' cmd knows only double quotes, which PowerShell knows too."""
    text = os.fspath(path)
    if os.name != "nt":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'
