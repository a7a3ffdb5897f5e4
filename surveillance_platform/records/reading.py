"""A study's data, from its records if it has `[records]`, and otherwise from its inbox."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any, Literal

import polars as pl

from surveillance_platform.errors import (
    InputError,
    NoDataError,
    SettingsError,
    SurveillanceError,
    UnreadRecords,
)
from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.inputs import StudyData, read_inbox
from surveillance_platform.inputs.cache import load_frames, save_frames
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.reading import changed_while_read, file_digest, folder_files
from surveillance_platform.records.progress import showing_progress
from surveillance_platform.records.sources.files import holds_records
from surveillance_platform.study import Study
from surveillance_platform.study.analysis_settings import review_files
from surveillance_platform.study.records_settings import INBOX
from surveillance_platform.study.validation import may_hold_a_secret
from surveillance_platform.tables.inputs import INPUT_FILES

When = Literal["now", "if_changed", "never"]
"""When to read the records again. A change on a server cannot be seen, so only `now` finds one."""


def summary_path(study: Study) -> Path:
    """The cache of the last reading of a study's records. It holds sums, and no person."""
    return study.private / "record-summary"


def read_study(study: Study, when: When = "now", say: Callable[[str], None] | None = None) -> StudyData:
    """`say` is given any lines of progress."""
    settings = study.settings
    if settings.records.design is None:
        return _read_likelihoods(study)
    issues = Issues()
    files = source_files(study, issues)
    if (
        files.keys() <= {*settings.code_files, *review_files(settings.designs.values())}
        and settings.records.source == INBOX
    ):
        raise NoDataError(f"{study.inbox} holds no records")
    digests = {label: file_digest(path, label) for label, path in files.items()}
    asked = settings.model_dump(
        mode="json", include={"input", "records", "analyses", "outcomes", "exposures"}
    )
    ids = settings.monitor.model_dump(include={"exposures", "outcomes", "negative_controls", "last_period"})
    scanned = settings.scan and (settings.scan.tree, settings.scan.days)
    key = digest(code_hash(), digests, issues.found, asked, ids, scanned)
    if not (when == "now" and settings.records.variable) and (saved := load_frames(summary_path(study), key)):
        values: dict[str, Any] = {name: frozenset(each) for name, each in saved[0].items()}
        values.update(saved[1])
        return StudyData(**values)
    if when == "never":
        raise UnreadRecords("The records are still to be read.")

    from surveillance_platform.records.summary import summarise

    label = f"{len(settings.analyses)} analyses" if settings.analyses[1:] else "Records"
    try:
        with showing_progress(label, say) as progress:
            data = summarise(files, settings, issues, progress)
    except SurveillanceError:
        if settings.records.variable:
            with suppress(OSError):
                summary_path(study).unlink()  # or the earlier reading would pass for this one
        raise
    if changed := [label for label, path in files.items() if file_digest(path, label) != digests[label]]:
        raise changed_while_read(changed[0])
    data = replace(data, files=_listing(data, digests))
    frames = {name: each for name, each in vars(data).items() if isinstance(each, pl.DataFrame)}
    id_sets = {name: sorted(each) for name, each in vars(data).items() if name not in frames}
    save_frames(summary_path(study), key, id_sets, frames)
    return data


def _read_likelihoods(study: Study) -> StudyData:
    try:
        data = read_inbox(study)
    except InputError:
        _refuse_records(study)
        raise
    if data.likelihoods.is_empty():
        _refuse_records(study)
    return data


def _refuse_records(study: Study) -> None:
    if holds_records(source_files(study), study.settings.input):
        raise SettingsError(
            f"{study.inbox} holds patient records. To make likelihoods of them, study.toml needs a [records] "
            'section, with at least a design, like design = "sccs"; `surveil init --from` proposes one'
        ) from None


def source_files(study: Study, issues: Issues | None = None) -> dict[str, Path]:
    """A study's files, by their labels. A file of codes or of reviews has the path that the settings give."""
    reviews = review_files(study.settings.designs.values())
    codes = {name: study.folder / Path(name).expanduser() for name in (*study.settings.code_files, *reviews)}
    taken = {path.resolve() for path in codes.values()}
    files = _data_files(study, issues or Issues())
    files = {label: path for label, path in files.items() if path.resolve() not in taken}
    for name, path in codes.items():
        if not path.is_file():
            shown = "a file" if may_hold_a_secret(name) else name
            if path == study.tree:
                raise SettingsError(
                    f"[scan] tree names {shown}, which is no file in {study.folder}. Give its path from that "
                    'folder; or write "codes" or "cdm"'
                )
            if name in reviews:
                raise SettingsError(
                    f"confirmed names {shown}, which is no file in {study.folder}. Give its path from that "
                    "folder; or leave the key out until the events of `surveil cases` are reviewed"
                )
            raise SettingsError(
                f"a definition takes its codes from {shown}, which is no file in {study.folder}. Give its "
                'path from that folder; or write codes in a list, like ["I40*"]'
            )
        if name in files:
            raise SettingsError(
                f"{name} names both a file in the study's folder and a file of records; rename one"
            )
    return files | codes


def _data_files(study: Study, issues: Issues) -> dict[str, Path]:
    """With a source elsewhere, the inbox may hold lists."""
    records = study.settings.records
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


def _listing(data: StudyData, digests: dict[str, tuple[str, int]]) -> pl.DataFrame:
    """The rows of `input_files`: one for each file, and one for each table on a server."""
    rows, tables = [], data.files
    for label, (sha256, size) in digests.items():
        is_own = (pl.col("file") == label) | pl.any_horizontal(
            pl.col("file").str.starts_with(label + mark) for mark in "/["
        )
        own, tables = tables.filter(is_own), tables.filter(~is_own)
        rows.append((label, sha256, size, ", ".join(sorted({*own["shapes"]})) or None, own["rows"].sum()))
    if tables.height:  # a server's rows have no order, so the hash is of what they gave
        tables = tables.with_columns(sha256=pl.lit(digest(data.likelihoods.write_ndjson())))
    return INPUT_FILES.conform(pl.concat([pl.DataFrame(rows, INPUT_FILES.schema, orient="row"), tables]))
