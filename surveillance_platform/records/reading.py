"""A study's data, from its records if it has `[records]`, and otherwise from its inbox."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path, PurePath
from typing import Literal

import polars as pl

from surveillance_platform.errors import (
    InputError,
    NoDataError,
    SettingsError,
    SurveillanceError,
    UnreadRecords,
)
from surveillance_platform.inference.source_hash import hash_sources
from surveillance_platform.inputs import StudyData, read_inbox
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.reading import changed_while_read, file_digest, folder_files
from surveillance_platform.inputs.spans import Reading, Span, chained, read_in_spans
from surveillance_platform.inputs.study_data import load_data, save_data
from surveillance_platform.records.sources.files import holds_records
from surveillance_platform.records.summary_file import forget_summary, summary_path
from surveillance_platform.study import Study
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.study.secrets import may_hold_a_secret
from surveillance_platform.tables.inputs import INPUT_FILES

When = Literal["now", "if_changed", "never"]
"""When to read the records again. A change on a server cannot be seen, so only `now` finds one."""


def read_study(study: Study, when: When = "now") -> StudyData:
    settings = study.settings
    if settings.records.design is None:
        return _read_likelihoods(study)
    issues = Issues()
    files = source_files(study, issues)
    if not files and settings.records.source == INBOX:
        raise NoDataError(f"{study.inbox} holds no records")
    digests = {label: file_digest(path, label) for label, path in files.items()}
    asked = [section.model_dump(mode="json") for section in (settings.records, settings.input)]
    ids = settings.monitor.model_dump(include={"exposures", "outcomes", "negative_controls"})
    key = json.dumps([_code_version(), digests, issues.found, asked, ids], sort_keys=True)
    key = hashlib.sha256(key.encode()).hexdigest()
    if not (when == "now" and settings.records.variable) and (data := load_data(summary_path(study), key)):
        return data
    if when == "never":
        raise UnreadRecords("The records are still to be read.")

    from surveillance_platform.records.summarising import summarise

    try:
        data = summarise(files, settings, issues)
    except SurveillanceError:
        if settings.records.variable:
            forget_summary(study)  # or the earlier reading would pass for this one
        raise
    if changed := [label for label, path in files.items() if file_digest(path, label) != digests[label]]:
        raise changed_while_read(changed[0])
    data = replace(data, files=_listing(data, digests))
    save_data(summary_path(study), key, data)
    return data


def read_study_in_spans(study: Study, version: str, when: When = "now") -> Reading:
    """Records are one span."""
    if study.settings.records.design is None:
        with _refusing_records(study):
            reading = read_in_spans(study, version)
        if reading.outline.periods.is_empty():
            _refuse_records(study)
        return reading
    data = read_study(study, when)
    key = chained(
        *(frame.write_ndjson() for frame in (data.likelihoods, data.counts)), *sorted(data.outcome_ids)
    )
    return Reading(data.outline, [Span(key, None, data)])


def _read_likelihoods(study: Study) -> StudyData:
    with _refusing_records(study):
        data = read_inbox(study)
    if data.likelihoods.is_empty():
        _refuse_records(study)
    return data


@contextmanager
def _refusing_records(study: Study) -> Iterator[None]:
    try:
        yield
    except InputError:
        _refuse_records(study)
        raise


def _refuse_records(study: Study) -> None:
    if holds_records(source_files(study), study.settings.input):
        raise SettingsError(
            f"{study.inbox} holds patient records. To make likelihoods of them, study.toml needs a [records] "
            'section, with at least a design, like design = "sccs"; `surveil init --from` proposes one'
        ) from None


def source_files(study: Study, issues: Issues | None = None) -> dict[str, Path]:
    """A study's files, by their labels. With a source elsewhere, the inbox may hold lists."""
    records, issues = study.settings.records, issues or Issues()
    if records.source == INBOX:
        return folder_files(study.inbox, PurePath(), issues)
    files = folder_files(study.inbox, PurePath(INBOX), issues)
    if records.variable:
        return files
    path = study.folder / Path(records.source).expanduser()
    if not path.exists():
        if may_hold_a_secret(records.source):
            raise SettingsError(
                "[records] source is no file or folder that exists. If it is a server's address, put it in "
                'an environment variable, and write source = "${CDM_URL}"'
            )
        raise SettingsError(f"[records] source is {path}, which does not exist")
    if study.folder.is_relative_to(path.resolve()):
        raise SettingsError(f"[records] source is {path}, which holds the study itself; name a folder apart")
    own = folder_files(path, PurePath(), issues) if path.is_dir() else {path.name: path}
    taken = {each.resolve() for each in own.values()}
    return {label: each for label, each in files.items() if each.resolve() not in taken} | own


@cache
def _code_version() -> str:
    package = Path(__file__).parents[1]
    folders = (package / name for name in ("inputs", "records", "study", "tables"))
    return hash_sources(
        path for folder in folders for kind in ("*.py", "*.sql") for path in folder.rglob(kind)
    )


def _listing(data: StudyData, digests: dict[str, tuple[str, int]]) -> pl.DataFrame:
    """The rows of `input_files`: one for each file, and one for each table on a server."""
    rows, tables = [], data.files
    for label, (digest, size) in digests.items():
        is_own = (pl.col("file") == label) | pl.any_horizontal(
            pl.col("file").str.starts_with(label + mark) for mark in "/["
        )
        own, tables = tables.filter(is_own), tables.filter(~is_own)
        rows.append((label, digest, size, ", ".join(sorted({*own["shapes"]})) or None, own["rows"].sum()))
    if tables.height:  # a server's rows have no order, so the hash is of what they gave
        digest = hashlib.sha256(data.likelihoods.write_ndjson().encode()).hexdigest()
        tables = tables.with_columns(sha256=pl.lit(digest))
    return INPUT_FILES.conform(pl.concat([pl.DataFrame(rows, INPUT_FILES.schema, orient="row"), tables]))
