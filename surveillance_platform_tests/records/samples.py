"""Small sets of records, and reading them as a study would."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from surveillance_platform.errors import SurveillanceError
from surveillance_platform.records import read_study
from surveillance_platform.study import Study, parse_settings

ORIGIN = date(2021, 1, 1)
PEOPLE = "person_id,start_date,end_date,birth_date,sex\n"
PEOPLE += "P71,2019-01-01,,1950-03-04,F\nP72,2019-01-01,,1990-05-06,M\n"
EXPOSURES = "person_id,exposure_id,date\nP71,v,2021-01-10\nP72,v,2021-01-20\n"
EVENTS = "person_id,outcome_id,date\nP71,o,2021-01-15\nP72,o,2021-03-05\n"
PLAIN = {"design": "scri", "end": "2021-03-31", "every": "once"}


def day(number):
    return None if number is None else ORIGIN + timedelta(days=int(number))


def write(folder, **tables):
    """Frames or text, as CSV files in the inbox. `None` deletes one."""
    (folder / "inbox").mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        path = folder / "inbox" / f"{name}.csv"
        if table is None:
            path.unlink(missing_ok=True)
        else:
            path.write_text(table if isinstance(table, str) else table.write_csv(), encoding="utf-8")
    return folder


def read(folder, records, **sections):
    sections = {"monitor": {"negative_controls": "rest"}} | sections
    return read_study(Study(folder, parse_settings({"records": records, **sections})))


def read_plain(folder, records=None, sections=None, **tables):
    """Two people with a dose and an event each, but for the tables that are given."""
    write(folder, **{"people": PEOPLE, "exposures": EXPOSURES, "events": EVENTS} | tables)
    return read(folder, PLAIN | (records or {}), **sections or {})


def refusal(folder, records=None, sections=None, **tables):
    """The error of `read_plain`, which must show nothing of a person."""
    with pytest.raises(SurveillanceError) as caught:
        read_plain(folder, records, sections, **tables)
    message = str(caught.value)
    assert not any(cell in message for cell in ("P71", "P72", "P73", "1950", "1990"))
    assert caught.value.__cause__ is None and (
        caught.value.__suppress_context__ or not caught.value.__context__
    )
    return message


def problems(data):
    return data.issues.filter(pl.col("severity") != "info")["file", "row", "message"].rows()


def random_records(seed, size=70):
    """Crowded into a few months, with all that the rules speak of: gaps, overlaps and changes of stratum;
    birthdays; doses close together; recurring, repeated and late events; and rows that belong to no one."""
    random = np.random.default_rng(seed)
    people, exposures, events = [], [], []
    for person in range(size):
        birth = day(random.integers(-150, 100) - 365 * random.choice([1, 18, 40]))
        birth = date(1980, 2, 29) if person == 0 else None if person == 1 else birth
        start, sex = random.integers(-260, -20), random.choice(["F", "M"], p=[0.6, 0.4])
        for more in range(random.choice([0, 1, 2], p=[0.6, 0.3, 0.1]), -1, -1):
            end = start + random.integers(20, 200) if more or random.random() < 0.3 else None
            people.append((person, day(start), day(end), birth, sex))
            gap = random.choice([-10, 1, 1, 15])
            start, sex = (end or 0) + gap, "M" if gap == 1 and random.random() < 0.5 else sex
        for exposure in "ab":
            given = random.integers(-25, 60)
            for dose in range(1, random.integers(1, 5)):
                supply = random.choice([0, 3, 12, 40, -2, 999], p=[0.2, 0.3, 0.3, 0.1, 0.05, 0.05])
                exposures.append(
                    (person, exposure, day(given), None if supply == 999 else day(given + supply), dose)
                )
                given += random.choice([0, 1, 5, 12, 18, 30, 45])
        for outcome in "xy":
            for happened in random.integers(-130, 110, random.poisson(2.5)):
                for _ in range(random.choice([1, 2], p=[0.9, 0.1])):
                    delay = random.choice([0, 3, 25, 70, -1])
                    events.append((person, outcome, day(happened), day(happened + delay) if delay else None))
    people.append((size, day(50), day(40), day(-9000), "F"))
    exposures += [(size + 1, "a", day(3), day(9), 1), (size, "a", day(3), day(9), 1)]
    events += [(size + 1, "x", day(5), None), (size, "x", day(45), None)]
    tables = {
        "people": (people, ["person_id", "start_date", "end_date", "birth_date", "sex"]),
        "exposures": (exposures, ["person_id", "exposure_id", "date", "end_date", "dose"]),
        "events": (events, ["person_id", "outcome_id", "date", "recorded_date"]),
    }
    return {
        name: pl.DataFrame(rows, names, orient="row", infer_schema_length=None).sample(
            fraction=1, shuffle=True, seed=seed
        )
        for name, (rows, names) in tables.items()
    }
