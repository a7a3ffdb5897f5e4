"""Read an inbox, or what was passed to `fit`."""

import hashlib
import os
import stat
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path, PurePath
from typing import Any, Protocol

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.assembly.assembler import assemble
from surveillance_platform.inputs.cache import ParseCache
from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.frames import frame_table, is_pandas, pandas_columns
from surveillance_platform.inputs.discovery import files_under, label_of, period_folder, why_ignored
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.parts import Contents
from surveillance_platform.inputs.rows.extraction import extract
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import Settings, Study
from surveillance_platform.tables.inputs import INPUT_FILES


class PandasFrame(Protocol):
    def reset_index(self) -> Any: ...


Source = pl.DataFrame | pl.LazyFrame | PandasFrame | str | os.PathLike[str]


def read_inbox(study: Study) -> StudyData:
    """Read and validate every file of the study's inbox. One that has not changed is not parsed again."""
    issues, cache = Issues(), ParseCache(study.private / "input-cache", study.settings)
    files = folder_files(study.inbox, PurePath(), issues)
    if (tree := study.tree) is not None:
        files = {label: path for label, path in files.items() if path.resolve() != tree.resolve()}
    return _read(files, {}, study.settings, issues, cache)


def read_source(source: Source | Sequence[Source], settings: Settings) -> StudyData:
    """Read and validate frames, files or folders. Nothing is written."""
    items: Sequence[Any] = source if isinstance(source, list | tuple) else [source]
    issues = Issues()
    files: dict[str, Path] = {}
    frames = {}
    for number, item in enumerate(items, start=1):
        label = f"frame {number}" if len(items) > 1 else "the frame"
        if isinstance(item, pl.DataFrame | pl.LazyFrame):
            frames[label] = (item.collect() if isinstance(item, pl.LazyFrame) else item).get_columns()
        elif is_pandas(item):
            frames[label] = pandas_columns(item)
        elif isinstance(item, str | os.PathLike):
            for name, path in _given_files(Path(item).expanduser(), len(items) > 1, issues).items():
                files[name if files.get(name, path) == path else f"{number}/{name}"] = path
        else:
            raise InputError(f"data must be a path, or a Polars or pandas frame, not {type(item).__name__}")
    return _read(files, frames, settings, issues)


def read_files(files: Mapping[str, Path], settings: Settings) -> StudyData:
    """Read files as if they had these names within an inbox. Nothing is written."""
    return _read(files, {}, settings, Issues())


def _given_files(path: Path, is_one_of_several: bool, issues: Issues) -> dict[str, Path]:
    if path.is_dir():
        return folder_files(path, PurePath(path.name) if is_one_of_several else period_folder(path), issues)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    return {label_of(period_folder(path.parent) / path.name): path}


def folder_files(folder: Path, prefix: PurePath, issues: Issues) -> dict[str, Path]:
    """The files that are read, by their labels, which start with `prefix`."""
    files = {}
    for path in files_under(folder):
        relative = path.relative_to(folder)
        if reason := why_ignored(relative):
            issues.add("warning", label_of(prefix / relative), None, f"ignored: {reason}")
        else:
            files[label_of(prefix / relative)] = path
    return files


def _read(
    files: Mapping[str, Path],
    frames: dict[str, list[pl.Series]],
    settings: Settings,
    issues: Issues,
    cache: ParseCache | None = None,
) -> StudyData:
    tables = (frame_table(columns, label, settings.input.time_zone) for label, columns in frames.items())
    contents = [extract([table], table.label, settings, Issues()) for table in tables]
    listing = []
    for label, path in sorted(files.items()):
        digest, size = file_digest(path, label)
        parse = partial(_read_file, path, label, digest, settings)
        contents.append(cache.contents(label, digest, parse) if cache else parse())
        listing.append((label, digest, size, *_holdings(contents[-1])))
    if cache:
        cache.prune()
    table = pl.DataFrame(listing, schema=INPUT_FILES.schema, orient="row")
    return assemble(contents, table, settings, issues)


def _holdings(contents: Contents) -> tuple[str | None, int]:
    holds = ", ".join(sorted({held for part in contents.parts for held in part.holds}))
    return holds or None, sum(part.rows.height for part in contents.parts)


@contextmanager
def unreadable(label: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error.strerror or error}") from None


def changed_while_read(label: str) -> InputError:
    return InputError(f"{label} changed while it was being read; try again once it is complete")


def file_digest(path: Path, label: str) -> tuple[str, int]:
    """The hash of a file's content, and its size."""
    with unreadable(label):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{label} is not an ordinary file")
        limits.FILE_SIZE.check(status.st_size, label)
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest(), status.st_size


def _read_file(path: Path, label: str, digest: str, settings: Settings) -> Contents:
    with unreadable(label):
        contents = _parse(path, label, settings)
    if file_digest(path, label)[0] != digest:
        raise changed_while_read(label)
    return contents


def _parse(path: Path, label: str, settings: Settings) -> Contents:
    issues = Issues()
    with closing(file_tables(path, label, Headings(settings.input), issues)) as tables:
        return extract(tables, label, settings, issues)
