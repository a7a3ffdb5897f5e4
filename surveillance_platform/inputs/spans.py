"""Reading an inbox a span of periods at a time, so that neither memory nor a new period's cost grows with it.

Each span is assembled with the files that hold no data, and with the rows `carried` from earlier spans, so it
meets every id, role and comparison so far. It is kept under a hash of all the files up to its own.

The inbox is one span if it is small, if a period's likelihoods depend on the rows of others, or if a later
span changes the meaning of an earlier one. An error, too, is left to a reading of the whole.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError, UsageError
from surveillance_platform.inputs.assembly.carrying import carried, keeps_meaning
from surveillance_platform.inputs.assembly.merging import assemble
from surveillance_platform.inputs.cache import load_contents, save_contents
from surveillance_platform.inputs.frame_zip import load_frames, save_frames
from surveillance_platform.inputs.issues import Issue, Issues
from surveillance_platform.inputs.parts import Contents
from surveillance_platform.inputs.periods import UnreadPeriod, read_periods
from surveillance_platform.inputs.reading import Inbox, InboxFile
from surveillance_platform.inputs.study_data import StudyData, load_data, save_data
from surveillance_platform.study import Study

SPAN_ROWS, SPAN_FILES = 20_000, 16
"""A span ends with the period that takes it to either."""


@dataclass(frozen=True)
class Span:
    """Its periods start at `first`. Its `data` also has each pair's last likelihood before that."""

    key: str
    first: int | None
    data: StudyData | Path

    def load(self, with_rows: bool = True) -> StudyData:
        if isinstance(self.data, StudyData):
            return self.data
        if (data := load_data(self.data, self.key, with_rows)) is None:
            self.data.unlink(missing_ok=True)
            raise LostSpan(f"{self.data} went missing while the input was read; try again")
        return data

    def own(self, rows: pl.DataFrame) -> pl.DataFrame:
        return rows if self.first is None else rows.filter(pl.col("period_id") >= self.first)


class LostSpan(InputError):
    """A span that was kept has since been deleted or damaged."""


@dataclass(frozen=True)
class Reading:
    """`outline` is the whole study's data, without its `likelihoods` and `counts`."""

    outline: StudyData
    spans: list[Span]


def read_in_spans(study: Study, version: str) -> Reading:
    """What is kept serves only the same `version` of the code."""
    inbox, folder = Inbox(study), study.private / "spans"
    root = chained(version, study.settings.model_dump_json(), *(file.key for file in inbox.files))
    reading = None
    if not _path(folder, root).exists() and len(groups := _groups(inbox)) > 1:
        with suppress(UsageError):
            reading = _read_apart(inbox, groups, folder, version)
    if reading is None:
        span = Span(root, None, _path(folder, root))
        if (outline := load_data(_path(folder, root), root, with_rows=False)) is None:
            data = assemble([inbox.contents(f) for f in inbox.files], inbox.listing, study.settings, Issues())
            save_data(_path(folder, root), root, data)
            outline, span = data.outline, Span(root, None, data)
        reading = Reading(outline, [span])
    with suppress(OSError):
        for path in folder.iterdir():
            if path.stem not in {span.key for span in reading.spans}:
                path.unlink()
    issues = Issues([*inbox.issues.found, *_listed(reading.outline.issues)])
    return replace(reading, outline=replace(reading.outline, files=inbox.listing, issues=issues.frame()))


def _groups(inbox: Inbox) -> list[tuple[dict[str, int], list[InboxFile]]]:
    """Each span's periods, as written and by id, and its files. No period is in two."""
    settings, dated = inbox.settings, [file for file in inbox.files if file.periods]
    is_apart = settings.input.cumulative and not settings.input.strata and not settings.pooled
    if not is_apart or settings.monitor.rule != "available" or any(f.periods is None for f in inbox.files):
        return []
    try:
        found = read_periods({text for f in dated for text in f.periods or ()}, settings.input.period_format)
    except UnreadPeriod:
        return []
    groups: list[tuple[dict[str, int], list[InboxFile]]] = []
    ids = {file.label: {text: found[text].id for text in file.periods or ()} for file in dated}
    for file in sorted(dated, key=lambda file: min(ids[file.label].values())):
        periods, files = groups[-1] if groups else ({}, [])
        is_full = len(files) >= SPAN_FILES or sum(each.rows for each in files) >= SPAN_ROWS
        if not groups or (is_full and min(ids[file.label].values()) > max(periods.values())):
            groups.append(({}, []))
        groups[-1][0].update(ids[file.label])
        groups[-1][1].append(file)
    return groups


def _read_apart(
    inbox: Inbox, groups: list[tuple[dict[str, int], list[InboxFile]]], folder: Path, version: str
) -> Reading | None:
    ids = {text: period for periods, _ in groups for text, period in periods.items()}
    companions = [file for file in inbox.files if not file.periods]
    key = chained(version, inbox.settings.model_dump_json(), *(file.key for file in companions))
    spans: list[Span] = []
    of_periods, of_rows = [], []
    for periods, files in groups:
        key = chained(key, json.dumps(periods, sort_keys=True), *(file.key for file in files))
        path, first = _path(folder, key), min(periods.values())
        if not (kept := load_frames(path.with_suffix(".own"))) or not path.exists():
            if not _assemble(
                inbox, companions, files, ids, Span(key, first, path), spans[-1] if spans else None
            ):
                return None
            if not (kept := load_frames(path.with_suffix(".own"))):
                return None
        spans.append(Span(key, first, path))
        of_periods.append(kept[1]["periods"])
        of_rows.append(kept[1]["issues"])
    last = spans[-1].load(with_rows=False)
    issues = pl.concat([last.issues, *of_rows])
    return Reading(replace(last, periods=pl.concat(of_periods), issues=issues), spans)


def _assemble(
    inbox: Inbox,
    companions: Sequence[InboxFile],
    files: Sequence[InboxFile],
    ids: Mapping[str, int],
    span: Span,
    before: Span | None,
) -> bool:
    """Keep a span's data, what it carries on, and its own periods and issues. False if it cannot be apart."""
    assert isinstance(span.data, Path)
    earlier = load_contents(span.data.with_name(f"{before.key}.carried")) if before else Contents()
    if earlier is None:
        return False
    own, others = ([inbox.contents(file) for file in each] for each in (files, companions))
    of_study, of_rows = Issues(), Issues()
    data = assemble([*others, earlier, *own], inbox.listing, inbox.settings, of_study, of_rows, ids)
    if before and not keeps_meaning(before.load(with_rows=False), data):
        return False
    told, general = ({part.label for c in each for part in c.parts} for each in ([earlier], others))
    of_study.found += [issue for issue in of_rows.found if issue.file in general]
    new = Issues([issue for issue in of_rows.found if issue.file not in told | general])
    save_data(span.data, span.key, replace(data, issues=of_study.frame()))
    save_contents(span.data.with_suffix(".carried"), carried([earlier, *own], ids))
    save_frames(span.data.with_suffix(".own"), {}, {"periods": span.own(data.periods), "issues": new.frame()})
    return True


def _listed(issues: pl.DataFrame) -> Iterator[Issue]:
    return map(Issue._make, issues.iter_rows())


def _path(folder: Path, key: str) -> Path:
    return folder / f"{key}.data"


def chained(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()
