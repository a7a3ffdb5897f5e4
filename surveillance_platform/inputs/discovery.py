"""Which files of a folder count as input, and what their names say."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePath

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.periods import named_periods, without_periods

_UNFINISHED = (".part", ".partial", ".filepart", ".crdownload", ".download", ".tmp", "~")
_SYSTEM = ("thumbs.db", "desktop.ini", "__macosx")
_DOCUMENT = re.compile(
    r"\.(pdf|docx?|pptx?|rtf|md|html?|png|jpe?g|svg|log|r|rmd|py|sql|toml|ya?ml|sha256|md5)$"
    r"|(specifications?|settings)\.json$|^(readme|licen[cs]e|notes?|log)(\.txt)?$",
    re.IGNORECASE,
)
# A Strategus results folder has one of these for each module. Three of them hold what is needed.
_MODULE = re.compile(r"([A-Z][A-Za-z]+)Module(_\d+)?")
_NEEDED_MODULES = ("CohortMethod", "SelfControlledCaseSeries", "CohortGenerator")


def files_under(folder: Path) -> list[Path]:
    """Every file at any depth, in order of name. Links are followed."""
    return sorted(_walk(folder, frozenset())) if folder.is_dir() else []


def _walk(folder: Path, above: frozenset[Path]) -> Iterator[Path]:
    if (real := folder.resolve()) in above:
        return
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder} cannot be read: {error.strerror}") from None
    for entry in entries:
        if entry.is_dir():
            yield from _walk(entry, above | {real})
        elif entry.name != ".gitkeep":
            yield entry


def why_ignored(relative: PurePath) -> str | None:
    """Why a file is not opened at all, or None if it is."""
    parts = [part.lower() for part in relative.parts if part != ".."]
    if any(part.startswith("~$") for part in parts):
        return "the lock file of an open workbook"
    if any(part.startswith(".") or part in _SYSTEM for part in parts):
        return "a hidden or system file"
    if any(part.endswith(_UNFINISHED) for part in parts):
        return "an unfinished or temporary file"
    return None


def is_document(label: str) -> bool:
    """Whether a name is that of a report, a script or a note, which may sit beside the data."""
    return _DOCUMENT.search(label.rpartition("/")[2]) is not None


def label_of(path: PurePath) -> str:
    """A path as text that can be stored, even if its bytes are not UTF-8."""
    return os.fsencode(path.as_posix()).decode(errors="backslashreplace")


def is_of_another_module(label: str) -> bool:
    """Whether a file is in a Strategus folder, and is no table of a module that is read."""
    *folders, name = label.split("/")
    modules = [found[1] for folder in folders if (found := _MODULE.fullmatch(folder))]
    is_table = re.search(r"\.(csv|zip|gz|parquet)$", name, re.IGNORECASE)
    return bool(modules) and not (modules[-1] in _NEEDED_MODULES and is_table)


def period_folder(folder: Path) -> PurePath:
    """The folder's name if it gives its files their period, like `period_07`; otherwise empty."""
    name = folder.absolute().name
    is_period = name.lower().startswith("period") or not without_periods(name)
    return PurePath(name if is_period and named_periods(name) else "")
