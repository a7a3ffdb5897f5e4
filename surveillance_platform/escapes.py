"""Users' text, made safe for a command that a message suggests, or for one line of a page."""

import os
import re
import shlex


def quoted(path: str | os.PathLike[str]) -> str:
    """As the user's shell takes it. Windows' cmd knows only double quotes, which PowerShell knows too."""
    text = os.fspath(path)
    if os.name != "nt":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'


def one_line(text: str) -> str:
    """Text with no line breaks or control characters, which SVG cannot hold."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f-\x9f\ufffe\uffff]", " ", text).split())
