"""A study's folder, and where each thing lives in it."""

import os
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from surveillance_platform.charsets import whole_text
from surveillance_platform.errors import SettingsError
from surveillance_platform.study.settings import Settings
from surveillance_platform.study.validation import parse_settings

SETTINGS_FILE = "study.toml"
DEEPEST_NESTING = 20
# The parser's memory grows with the square of a dotted key's length.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
_LONG_KEY = re.compile(rf"(?m)(?:^|[{{,\[])(?:{_KEY_PART}){{{DEEPEST_NESTING}}}")


@dataclass(frozen=True)
class Study:
    """A folder with its settings, as they were when it was loaded."""

    folder: Path
    settings: Settings

    @property
    def name(self) -> str:
        return self.settings.name or self.folder.name

    @property
    def inbox(self) -> Path:
        return self.folder / "inbox"

    @property
    def tree(self) -> Path | None:
        """The scan's tree, if it is a file."""
        name = self.settings.scan.file if self.settings.scan else None
        return self.folder / Path(name).expanduser() if name else None

    @property
    def results(self) -> Path:
        return self.folder / "results.duckdb"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    @property
    def past_reports(self) -> Path:
        return self.folder / "reports"

    @property
    def reviews(self) -> Path:
        return self.folder / "reviews.jsonl"

    @property
    def outbox(self) -> Path:
        return self.folder / "messages.json"

    @property
    def private(self) -> Path:
        return self.folder / ".surveil"


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Read and validate `folder/study.toml`."""
    path = Path(folder) / SETTINGS_FILE
    values = _parsed(_text(path), path)
    return Study(Path(folder).resolve(), parse_settings(values, source=str(path)))


def salvage_study(folder: Path) -> Study:
    """A study with only its name and its valid `[notify]` keys, from settings that may be broken.

    It never raises, so that a message about the broken settings can still be sent.
    """
    try:
        text = _text(folder / SETTINGS_FILE)
    except SettingsError:
        text = ""
    values: dict[str, Any] = {}
    for part in (text, *re.split(r"(?m)^(?=\s*\[\s*\w+\s*\])", text)):
        with suppress(SettingsError):
            values = _parsed(part, folder / SETTINGS_FILE) | values
    notify = values["notify"] if isinstance(values.get("notify"), dict) else {}
    notify = {key: value for key, value in notify.items() if _is_valid({"notify": {key: value}})}
    name = values.get("name") if _is_valid({"name": values.get("name")}) else None
    return Study(folder.resolve(), parse_settings({"name": name, "notify": notify}))


def _parsed(text: str, path: Path) -> dict[str, Any]:
    try:
        if not _LONG_KEY.search(text) and _depth(values := tomllib.loads(text)) <= DEEPEST_NESTING:
            return values
    except RecursionError:
        pass
    except ValueError as error:  # invalid TOML, or an integer of thousands of digits
        # The parser's message quotes a repeated key. Hide it, as it may be an address with a password.
        cause = re.sub(r"""\(?(['"]).{3,}\1,?\)?""", "a key", str(error))
        raise SettingsError(f"{path} is not valid TOML: {cause}") from None
    raise SettingsError(f"{path} is past the limit on nested lists and tables, {DEEPEST_NESTING} levels")


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _is_valid(values: dict[str, Any]) -> bool:
    try:
        parse_settings(values)
    except SettingsError:
        return False
    return True


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        raise SettingsError(f"{path} does not exist; `surveil init {path.parent}` creates a study") from None
    except OSError as error:
        raise SettingsError(f"{path} cannot be read: {error.strerror}") from None
    if (text := whole_text(content)) is None:
        raise SettingsError(f"{path} is neither Unicode nor Windows-1252; save the file as UTF-8")
    return text
