"""A seeded extract with a known result, to be written again in the ways that teams keep theirs."""

import re
import tomllib

import numpy as np
import polars as pl
import pytest

from surveillance_platform.analysis.roles import with_roles
from surveillance_platform.errors import UsageError
from surveillance_platform.study import parse_settings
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
