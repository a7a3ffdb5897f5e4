"""A study's folder, and where each thing lives in it."""

import codecs
import os
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from surveillance_platform.errors import SettingsError
from surveillance_platform.study.parsing import parse_settings
from surveillance_platform.study.settings import Settings

SETTINGS_FILE = "study.toml"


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
    try:
        values = tomllib.loads(_text(path))
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None
    return Study(Path(folder).resolve(), parse_settings(values, source=str(path)))


def salvage_study(folder: Path) -> Study:
    """The study with just its name and `[notify]`, if those can be read: a fault elsewhere must be told."""
    try:
        text = _text(folder / SETTINGS_FILE, errors="replace")
    except SettingsError:
        text = ""
    values: dict[str, Any] = {}
    for part in (text, *re.split(r"(?m)^(?=\s*\[\s*\w+\s*\])", text)):
        with suppress(tomllib.TOMLDecodeError):
            values = tomllib.loads(part) | values
    notify = values["notify"] if isinstance(values.get("notify"), dict) else {}
    notify = {key: value for key, value in notify.items() if _is_valid({"notify": {key: value}})}
    name = values.get("name") if _is_valid({"name": values.get("name")}) else None
    return Study(folder.resolve(), parse_settings({"name": name, "notify": notify}))


def _is_valid(values: dict[str, Any]) -> bool:
    try:
        parse_settings(values)
    except SettingsError:
        return False
    return True


def _text(path: Path, errors: str = "strict") -> str:
    try:
        content = path.read_bytes()
        is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if is_utf16 else "utf-8-sig", errors)
    except FileNotFoundError:
        raise SettingsError(f"{path} does not exist; `surveil init {path.parent}` creates a study") from None
    except OSError as error:
        raise SettingsError(f"{path} cannot be read: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: not UTF-8 text; save the file as UTF-8") from None
