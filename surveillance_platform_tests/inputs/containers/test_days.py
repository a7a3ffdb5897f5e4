"""Dates and timestamps of every container give the day that was meant, or an error that says why not."""

import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from itertools import product
from zoneinfo import ZoneInfo

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import Headings
from surveillance_platform.inputs.containers import databases, file_tables
from surveillance_platform.inputs.containers.frames import frame_table
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.study import Settings
from surveillance_platform_tests.inputs.containers.test_containers import parquet, statistical, written
from surveillance_platform_tests.inputs.samples import as_bytes, counts, read

DAYS = [date(2021, 1, 1) + timedelta(17 * n) for n in range(22)]
TEXTS = [*map(str, DAYS)]
ZONES = ["Europe/Amsterdam", "Europe/London", "Asia/Kolkata", "Pacific/Auckland", "America/Los_Angeles"]


@pytest.fixture
def cells(inbox):
    """The first column of a file's first table, read under a name."""

    def of(content, name="date"):
        path = inbox({"a": content}) / "a"
        with closing(file_tables(path, "a", Headings(Settings().input), Issues())) as tables:
            return pl.concat(next(tables).batches({0: name}))[name].to_list()

    return of


def instants(zone, days=DAYS, clock=time()):
    return [datetime.combine(day, clock, ZoneInfo(zone)).astimezone(UTC) for day in days]


def r_column(numbers, **attributes):
    tree = rdata.conversion.convert_python_to_r_data(pd.DataFrame({"date": np.array(numbers, float)}))
    column = tree.object.value[0]
    column.attributes = rdata.conversion.ConverterFromPythonToR().convert_to_r_attributes(attributes)
    column.info.attributes = column.info.object = True
    return rdata.unparser.unparse_data(tree)


def in_r(stamps, zone=""):
    return r_column([each.timestamp() for each in stamps], **{"class": "POSIXct", "tzone": zone})


def in_duckdb(values, kind="TIMESTAMPTZ", as_parquet=False):
    def save(_, path):
        with duckdb.connect(":memory:" if as_parquet else path) as connection:
            connection.execute(f"CREATE TABLE t AS SELECT unnest(?)::{kind} AS date", [[*map(str, values)]])
            if as_parquet:
                connection.table("t").write_parquet(str(path))

    return written(save)(None)


def in_sqlite(*columns, names="date"):
    def save(_, path):
        with closing(sqlite3.connect(path)) as connection, connection:
            connection.execute(f"CREATE TABLE t ({names})")
            marks = ", ".join("?" * len(columns))
            connection.executemany(f"INSERT INTO t VALUES ({marks})", zip(*columns, strict=True))

    return written(save)(None)


def in_text(stamps):
    return as_bytes(pl.DataFrame({"date": [*map(str, stamps)], "outcome_id": 1}))


WITHOUT_ZONE = {
    "R": in_r,
    "DuckDB": in_duckdb,
    "DuckDB's Parquet": lambda stamps: in_duckdb(stamps, as_parquet=True),
    "SQLite": lambda stamps: in_sqlite([each.timestamp() for each in stamps]),
}
IN_UTC = {
    "R in UTC": lambda stamps: in_r(stamps, "UTC"),
    "Parquet": lambda stamps: parquet(pl.DataFrame({"date": stamps})),
    "text": in_text,
    "text with Z": lambda stamps: in_text(f"{each:%Y-%m-%dT%H:%M:%S}.000Z" for each in stamps),
}


@pytest.mark.parametrize(
    ("save", "zone"), [*product(["R"], ZONES[1:-1]), *product(WITHOUT_ZONE | IN_UTC, [ZONES[0], ZONES[-1]])]
)
def test_local_midnights_keep_their_day(cells, save, zone):
    assert cells((WITHOUT_ZONE | IN_UTC)[save](instants(zone))) == TEXTS


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("clock", [time(), time(0, 20), time(17), time(23, 59, 59)])
def test_a_zone_that_the_file_gives_is_used(cells, zone, clock):
    stamps = instants(zone, clock=clock)
    local = pl.DataFrame({"date": stamps}).with_columns(pl.col("date").dt.convert_time_zone(zone))
    assert cells(in_r(stamps, zone)) == cells(parquet(local)) == cells(as_bytes(local)) == TEXTS


def test_midnights_that_are_shown_in_another_zone(cells):
    assert cells(in_text(each.astimezone(ZoneInfo("America/New_York")) for each in instants("UTC"))) == TEXTS
    bare = [each.replace(tzinfo=None) for each in instants("Europe/Paris")]
    assert cells(in_duckdb(bare, "TIMESTAMP")) == TEXTS
    assert cells(in_duckdb([datetime.combine(day, time(15)) for day in DAYS], "TIMESTAMP")) == TEXTS


def test_midnights_among_times_of_day_stay_as_written(cells):
    stamps = [datetime(2021, 1, day) for day in range(1, 29)] + [datetime(2021, 7, 1, 23, 30)]
    assert cells(in_duckdb(stamps, "TIMESTAMP")) == [str(each.date()) for each in stamps]


def test_births_before_1970(cells):
    days = [date(1925, 6, 1), date(1938, 1, 9), date(1969, 12, 31), *DAYS]
    assert cells(in_r(instants("Europe/Amsterdam", days))) == [*map(str, days)]


def test_times_of_day_need_a_zone(cells):
    stamps = [each + timedelta(minutes=61 * at + 7) for at, each in enumerate(instants("UTC"))]
    assert all(cells(save(stamps)) == TEXTS for save in IN_UTC.values())
    for save in WITHOUT_ZONE.values():
        with pytest.raises(InputError, match=r"does not say in which time zone.*as\.Date") as caught:
            cells(save(stamps))
        assert "2021" not in str(caught.value)
    assert len({*cells(in_duckdb(stamps), "+loaded")}) == len(stamps)


def test_midnights_on_either_side_of_the_date_line_are_refused(cells):
    with pytest.raises(InputError, match="do not show their zone"):
        cells(in_r(instants("Pacific/Honolulu")))


def test_batches_share_what_they_show_of_the_zone(cells, monkeypatch):
    monkeypatch.setattr(databases, "BATCH_BYTES", 1)
    days = [date(2021, 1, 5)] * 256 + [date(2021, 7, 5)] * 256
    assert cells(in_duckdb(instants("Europe/London", days))) == [*map(str, days)]
    with pytest.raises(InputError, match="do not show their zone"):
        cells(in_duckdb(instants("Asia/Tokyo", days[:256]) + instants("Asia/Tokyo", days[256:], time(3, 7))))


@settings(max_examples=10, deadline=None)
@given(
    st.sampled_from([*ZONES, "Australia/Adelaide", "America/Sao_Paulo", "Pacific/Honolulu", "Asia/Tehran"]),
    st.lists(st.dates(date(1975, 1, 1), date(2024, 1, 1)), min_size=1, max_size=30),
)
def test_any_midnights_are_right_or_refused(zone, days):
    try:
        [rows] = frame_table([pl.Series("date", instants(zone, days))], "a").batches({0: "date"})
    except InputError:
        assert zone.startswith(("Pacific", "America", "Asia/Tehran"))
    else:
        assert rows["date"].to_list() == [*map(str, days)]


def test_the_periods_of_frames():
    [stamp] = instants("Europe/Paris", [date(2021, 3, 31)])
    frame = counts().with_columns(period_id=stamp)
    pandas = pd.DataFrame(frame.to_dict(as_series=False))
    for source in (frame, pandas, pandas.assign(period_id=pd.Timestamp("2021-03-31"))):
        assert read(source).periods["period_id"].to_list() == [20210331]


def test_infinity_and_far_years_are_placeholders(cells):
    right = ["9999-12-31", "0001-01-01", "2021-03-31"]
    for kind in ("DATE", "TIMESTAMP", "TIMESTAMP_NS", "TIMESTAMPTZ"):
        for as_parquet in (False, True):
            assert cells(in_duckdb(["infinity", "-infinity", "2021-03-31"], kind, as_parquet)) == right
    assert cells(r_column([np.inf, -np.inf, 18717, np.nan], **{"class": "Date"})) == [*right, None]
    assert cells(r_column([np.inf, -np.inf, 1617141600], **{"class": "POSIXct"})) == right
    assert cells(in_sqlite([np.inf, -np.inf, 1617148800.0])) == right
    assert cells(in_sqlite([253402214400, -62135596800, 1617148800])) == right
    far = ["9999-12-30 23:00:00+00", "0001-01-01 05:00:00+00", "2021-03-30 22:00:00+00"]
    assert cells(in_duckdb(far)) == cells(in_text(far)) == right
    with pytest.raises(InputError, match="past the year 9999"):
        cells(r_column([1617148800], **{"class": "Date"}))


SINCE_1970 = np.array([(day - date(1970, 1, 1)).days for day in DAYS])


@pytest.mark.parametrize("name", ["date", "period_id"])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1.0, 0), (86400.0, 0), (86400_000, 0), (1, 2440587.5)])
def test_the_dates_of_sqlite(cells, name, unit, origin):
    assert cells(in_sqlite([None, *(SINCE_1970 * unit + origin).tolist()]), name) == [None, *TEXTS]


def test_births_in_sqlite(cells):
    for unit in (1, 86400):
        stored = in_sqlite([-9000 * unit, 0, 400 * unit, "1980-05-06"])
        assert cells(stored, "birth_date") == ["1945-05-12", "1970-01-01", "1971-02-05", "1980-05-06"]


@pytest.mark.parametrize(
    ("name", "numbers"),
    [
        *(("date", each) for each in ([20210331, 99991231], [44286, 44316], [0, 12, 400])),
        *(("period_id", each) for each in ([1, 2], [202103], [2021090], [20210331], [2021033101])),
        ("birth_date", [1950, 1990]),
        ("person_id", [18717, 1617148800]),
    ],
)
def test_other_numbers_in_sqlite_stay(cells, name, numbers):
    assert cells(in_sqlite(numbers), name) == [*map(str, numbers)]


DAY, SPSS = 22370, (date(2021, 3, 31) - date(1582, 10, 14)).days * 86400  # 31 March 2021
FORMATS = [
    *(("dta", form, DAY, "2021-03-31") for form in ("%td", "%tdnn/dd/CCYY", "%-tdMon_dd", "%dD_m_Y")),
    *(("dta", form, DAY * 864e5 + 8e7, "2021-03-31") for form in ("%tc", "%tCCCYY-NN-DD_HH:MM", "%-tcHH:MM")),
    ("dta", "%-tmMon_CCYY", 734, "2021-03"),
    ("dta", "%tqCCYY!qq", 244, "2021-Q1"),
    ("dta", "%tw", 3185, "2021-W14"),
    ("dta", "%th", 122, "2021-06"),
    *(
        ("xport", form, DAY, "2021-03-31")
        for form in ("DATE11.", "YYMMDDN8.", "MMDDYYS10.", "WORDDATE18.", "E8601DA10.", "WEEKV9.", "YYQ6.")
    ),
    *(
        ("xport", form, DAY * 86400 + 8e4, "2021-03-31")
        for form in ("DATETIME22.3", "DTDATE9.", "E8601DZ25.")
    ),
    *(("sav", form, SPSS, "2021-03-31") for form in ("EDATE8", "DATETIME23.2", "WKYR10", "MOYR8")),
    ("sav", "MOYR8", SPSS - 30 * 86400, "2021-03"),
    ("sav", "QYR8", SPSS - 89 * 86400, "2021-Q1"),
    *((package, form, DAY, "22370.0") for package, form in (("dta", "%9.0g"), ("xport", "BEST12."))),
]


@pytest.mark.parametrize(("package", "form", "number", "text"), FORMATS)
def test_the_formats_of_stata_sas_and_spss(cells, package, form, number, text):
    frame = pl.DataFrame({"date": [None, float(number)]})
    assert cells(statistical(package, variable_format={"date": form})(frame)) == [None, text]


def test_a_business_calendar_is_refused(cells):
    with pytest.raises(InputError, match="business calendar"):
        cells(statistical("dta", variable_format={"date": "%tbsimple"})(pl.DataFrame({"date": [3.0]})))


@pytest.mark.parametrize(("zone", "clock"), [("Pacific/Honolulu", time()), ("America/Denver", time(21, 7))])
def test_the_setting_gives_the_zone(inbox, zone, clock):
    [stamp] = instants(zone, [date(2021, 3, 31)], clock)
    frame = counts().with_columns(period_id=stamp)
    for source in (frame, inbox({"a": parquet(frame)})):
        assert read(source, time_zone=zone).periods["period_id"].item() == 20210331
