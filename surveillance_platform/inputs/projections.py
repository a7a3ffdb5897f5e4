"""Reads a projection: the counts that a study expects, before any event is observed.

Each table is given a blank column of observed events, and is then read as any table of counts is.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.assembly.assembler import assemble
from surveillance_platform.inputs.assembly.usage import UsualStrata
from surveillance_platform.inputs.columns import KNOWN, Headings, meaning_of
from surveillance_platform.inputs.containers import file_tables
from surveillance_platform.inputs.containers.raw import RawTable
from surveillance_platform.inputs.issues import Issues, listed, refuse
from surveillance_platform.inputs.layouts import AMOUNTS, DATA_KINDS, PROJECTION, recognise
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.inputs.reading import unreadable
from surveillance_platform.inputs.record_layouts import is_of_persons, recognise_records
from surveillance_platform.inputs.rows.extraction import extract
from surveillance_platform.inputs.rows.selection import RivalAnalyses
from surveillance_platform.inputs.rows.values import with_window
from surveillance_platform.inputs.rows.wide import in_long_format
from surveillance_platform.inputs.study_data import StudyData
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import INPUT_FILES

_EVERY_OUTCOME = "(every outcome)"
_WINDOWS = ("risk_window_days", "risk_window")


def read_projection(
    files: Mapping[str, Path], settings: Settings, window_days: int | None, among_records: bool
) -> StudyData:
    """The projection in these files, as `counts`. `window_days` serves doses whose tables give no window."""
    # Other headings in the settings are those of the data to come.
    columns = {key: each for key, each in settings.input.columns.items() if meaning_of(key) in KNOWN}
    settings = with_input(settings, columns=columns)
    contents = []
    for label, path in sorted(files.items()):
        headings, issues = Headings(settings.input), Issues()
        with unreadable(label), closing(file_tables(path, label, headings, issues)) as tables:
            wanted = (each for each in tables if not among_records or _is_for_planning(each, headings))
            found = extract((_as_counts(each, headings) for each in wanted), label, settings, issues)
        contents += [found] if found.parts or not among_records else []
    rates = [part for each in contents for part in each.parts if part.kind == "rates"]
    for each in contents:
        each.parts = [_completed(part, rates, window_days) if part.is_data else part for part in each.parts]
    if settings.records.design and settings.input.period_format:  # it is there for the records' dates
        with suppress(InputError):
            return _assembled(contents, with_input(settings, period_format=None))
    return _assembled(contents, settings)


def with_input(settings: Settings, **keys: object) -> Settings:
    return settings.model_copy(update={"input": settings.input.model_copy(update=keys)})


def _assembled(contents: list[Contents], settings: Settings) -> StudyData:
    """Usual strata are added up, and all analyses kept, since the settings are for the data to come."""
    try:
        return assemble(contents, INPUT_FILES.empty(), settings, Issues(), is_projection=True)
    except UsualStrata as error:
        return _assembled(contents, with_input(settings, strata=tuple(error.strata)))
    except RivalAnalyses as error:
        if "analysis_id" not in error.choices or "analysis_id" in settings.input.where:
            raise
        where = settings.input.where | {"analysis_id": tuple(error.choices["analysis_id"].values)}
        return _assembled(contents, with_input(settings, where=where))


def _is_for_planning(table: RawTable, headings: Headings) -> bool:
    """Whether a table beside patient records is a projection or a list. No record is ever opened."""
    if is_of_persons(table.header, headings) or recognise_records(table.header, headings, table.label):
        return False
    return bool(AMOUNTS & {*headings.names(table.header)} or recognise(table.header, headings, table.label))


def _as_counts(table: RawTable, headings: Headings) -> RawTable:
    """A table of amounts with blank events, for every outcome if it names none. Any other is unchanged."""
    if not (layout := recognise(table.header, headings, table.label)) or layout.kind not in DATA_KINDS:
        table = in_long_format(table, headings) or table
    names = headings.names(table.header)
    if {"comparator_person_time", "comparator_observed", "exposure_ids"} & {*names}:
        raise InputError(
            f"{table.label}: a projection has one exposure in each row, and no comparator's columns. Give "
            "expected events, or doses and a rate; and for a comparator, use --comparator-ratio"
        )
    added = {"observed": None} | (
        {} if {"outcome_id", "outcome_name"} & {*names} else {"outcome_id": _EVERY_OUTCOME}
    )
    header = [
        *("" if name == "observed" else cell for cell, name in zip(table.header, names, strict=True)),
        *added,
    ]
    counts = recognise(header, headings, table.label)
    if not (counts and counts.kind == "pairs" and {*names} & AMOUNTS):
        if layout is None and {*names} & {*AMOUNTS, "period_id"}:
            raise InputError(
                f"{table.label} is no {PROJECTION}, which needs an exposure, with expected, doses or "
                f"person_time. Its columns: {listed([cell for cell in table.header if cell])}"
            )
        return table

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        for rows in table.batches({at: name for at, name in wanted.items() if at < len(names)}):
            yield rows.with_columns(pl.lit(value, pl.String).alias(name) for name, value in added.items())

    return replace(table, header=header, batches=batches)


def _completed(part: Part, rates: list[Part], window_days: int | None) -> Part:
    """With an outcome in each row, and a window for its doses: its own, its rate's, or else `window_days`."""
    if part.holds != ("counts",):
        raise InputError(
            f"{part.label} holds {listed([*part.holds])}, and a plan needs expected events or doses"
        )
    rows = part.rows
    if (rows["outcome_id"] == _EVERY_OUTCOME).all():
        if not rates or part.has("expected") or part.has("background_rate"):
            raise InputError(
                f"{part.label} names no outcome; add that column, or give only doses here, beside a table of "
                "outcome and background_rate"
            )
        outcomes = pl.concat(each.rows.select("outcome_id") for each in rates).unique(maintain_order=True)
        rows = rows.drop("outcome_id").join(outcomes, how="cross")
    if part.has("doses") and not any(map(part.has, ("expected", "person_time", *_WINDOWS))):
        if windows := [found for each in rates if (found := _windows_of(each)) is not None]:
            rows = rows.join(pl.concat(windows).unique(), on="outcome_id", how="left", maintain_order="left")
            refuse(
                rows, rows["risk_window_days"].is_null(), "the rates give no window for outcome {outcome_id}"
            )
        elif window_days:
            rows = rows.with_columns(risk_window_days=float(window_days))
        rows = with_window(rows)
    return replace(part, rows=rows)


def _windows_of(rates: Part) -> pl.DataFrame | None:
    """Each outcome's `risk_window_days`, if a table of rates has them."""
    given = {name: meaning_of(cell) for name, cell in rates.headings.items() if meaning_of(cell) in _WINDOWS}
    if not given:
        return None
    # Either heading holds a length, or a first and last day.
    rows = with_window(rates.rows.with_columns(risk_window=pl.col(max(given, key=len)), doses=1.0))
    differs = rows.select(pl.col("person_days").n_unique().over("outcome_id") > 1).to_series()
    refuse(rows, differs, "outcome {outcome_id} has several windows; give them beside the doses")
    return rows.select("outcome_id", risk_window_days="person_days")
