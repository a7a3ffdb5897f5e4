"""A seeded extract with a known result, to be written again in the ways that teams keep theirs."""

import re
import tomllib
from contextlib import closing
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.roles import with_roles
from surveillance_platform.errors import UsageError
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.reading import source_files
from surveillance_platform.records.sources.intake import DATES, Intake
from surveillance_platform.records.sources.loader import load
from surveillance_platform.study import Study, parse_settings
from surveillance_platform_tests.records.samples import day, read, write

SIZE = 60
SCRI = {"design": "scri", "start": "2021-01-01", "end": "2021-12-31", "every": "once"}
BY_AGE = SCRI | {"design": "concurrent", "strata": ["age"], "age_cuts": [40]}
# The events of the outcome in the risk window and in the control window, and the doses.
KNOWN = (15, 5, SIZE)
EVERY_THIRD = pl.int_range(pl.len()) % 3 == 0


def extract(outcome="myocarditis"):
    random = np.random.default_rng(7)
    ids, given = [f"P{number:03}" for number in range(SIZE)], random.integers(10, 150, SIZE)
    people = {"person_id": ids, "start_date": day(-1096), "end_date": day(364)}
    people |= {
        "birth_date": map(day, random.integers(-25_000, -7_000, SIZE)),
        "sex": ["F", "M"] * (SIZE // 2),
    }
    after = [*random.integers(1, 29, 15), *random.integers(29, 57, 5), *random.integers(1, 57, SIZE - 20)]
    events = {"person_id": ids, "outcome_id": [outcome] * 20 + ["wart", "sprain"] * (SIZE // 2 - 10)}
    return {
        "people": pl.DataFrame(people | {"birth_date": list(people["birth_date"])}),
        "doses": pl.DataFrame({"person_id": ids, "exposure_id": "v", "date": list(map(day, given))}),
        "events": pl.DataFrame(events | {"date": list(map(day, given + after))}),
    }


def changed(name, tables=None, **columns):
    tables = tables or extract()
    return tables | {name: tables[name].with_columns(**columns)}


def in_some_rows(name, value, rows=EVERY_THIRD):
    """A column as text, with another value in some of its rows."""
    return (
        pl.when(rows)
        .then(value if isinstance(value, pl.Expr) else pl.lit(value))
        .otherwise(pl.col(name).cast(str))
    )


def study(folder, given, records=SCRI, outcomes=("myocarditis",), **settings):
    """`settings` are those of `[input]`."""
    monitor = {"outcomes": list(outcomes), "negative_controls": "rest"}
    return read(write(folder, **given), records, monitor=monitor, input=settings)


def staged(folder, given, records=SCRI, outcomes=("myocarditis",), **settings):
    """As `study`, but only up to the rows that the SQL starts from, which is many times quicker."""
    monitor = {"outcomes": list(outcomes), "negative_controls": "rest"}
    settings = parse_settings({"records": records, "monitor": monitor, "input": settings})
    with closing(Intake(settings, Issues())) as intake:
        loaded = load(source_files(Study(write(folder, **given), settings)), intake)
        days, *span = intake.finish()
        [tables] = intake.spool.batches()
    names = {"dose": {number: dose for dose, number in intake.codes("dose").items()}}
    for name, rows in tables.items():
        catalogue = loaded.exposures if name == "doses" else loaded.outcomes
        numbers = intake.codes("doses" if name == "doses" else "events")
        members = sorted(catalogue.members.items(), key=lambda member: member[0] in outcomes)
        names["code"] = {numbers[code]: each for each, codes in members for code in codes}
        own = names | {column: dict(days["number", "day"].rows()) for column in DATES}
        read_back = (
            pl.col(column).replace_strict(
                own[column], default=None, return_dtype=pl.Date if column in DATES else str
            )
            for column in own.keys() & rows.columns
        )
        tables[name] = rows.drop("place", "bucket").with_columns(read_back).sort(pl.all()).rows(named=True)
    return Staged(tables, tuple(span), intake.issues.frame())


class Staged(NamedTuple):
    rows: dict
    span: tuple
    issues: pl.DataFrame


def tally(found, outcome="myocarditis"):
    """`result`, for staged rows in which nobody has two doses within 56 days."""
    doses, events = found.rows["doses"], [each for each in found.rows["events"] if each["code"] == outcome]
    after = [(e["date"] - d["date"]).days for e in events for d in doses if e["person_id"] == d["person_id"]]
    return sum(1 <= days <= 28 for days in after), sum(29 <= days <= 56 for days in after), len(doses)


def result(data, outcome="myocarditis"):
    return data.counts.filter(outcome_id=outcome)["observed", "comparator_observed", "doses"].row(-1)


def controls(data, *outcomes):
    monitor = parse_settings({"monitor": {"outcomes": outcomes, "negative_controls": "rest"}}).monitor
    pairs = with_roles(data.likelihoods["exposure_id", "outcome_id"].unique(), data.flags, monitor)
    return sorted(pairs.filter(role="negative_control")["exposure_id", "outcome_id"].rows())


def said(data):
    return "\n".join(data.issues["message"])


def stop(*arguments, **settings):
    """The error of `study`, which must show no person's id."""
    with pytest.raises(UsageError) as caught:
        study(*arguments, **settings)
    assert not re.search(r"P0\d\d", str(caught.value))
    return str(caught.value)


def advice(message, key, number=0):
    """A line of `[input]` that a message prints for this key, as settings."""
    lines = re.findall(rf'(?:tables\."[^"]+"\.)?{key} = (?:\{{.*?\}}|\[.*?\]|".*?")', message)
    return tomllib.loads(lines[number])
