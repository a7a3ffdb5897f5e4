"""Dates and timestamps, from whichever container, as the text of a day."""

import re
from collections.abc import Iterator, Mapping
from datetime import date

import polars as pl

from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.containers.raw import RawTable, Unreadable
from surveillance_platform.inputs.containers.zones import DAY_SECONDS, Clock, local_seconds
from surveillance_platform.inputs.issues import Issues

_EPOCH = date(1970, 1, 1)
# In days from 1970: the calendar's ends, and the years between those that stand for "never".
_FIRST, _EARLIEST, _LATEST, _LAST = (
    (day - _EPOCH).days for day in (date.min, date(2, 1, 1), date(9998, 12, 30), date.max)
)
_IN_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}
_STAMP = (
    r"^\s*(?<day>\d{4}-\d\d-\d\d)[T ](?<clock>\d\d:\d\d)(?<seconds>:\d\d)?(?:[.,]\d+)? ?"
    r"(?:(?<sign>[+-])(?<h>\d\d):?(?<m>\d\d)?(?::(?<s>\d\d))?|Z|UTC|GMT)\s*$"
)
_SHORTEST_STAMP = len("2021-03-31T22:00Z")


def is_dated(name: str) -> bool:
    """Whether a column that is read under this name may hold days."""
    return name == "period_id" or (not name.startswith(OTHER) and bool(re.search(r"(\b|_)date", name)))


def moments(seconds: pl.Series) -> pl.Series:
    """Seconds from 1970 as timestamps. Infinity is clipped, but a year past 9999 means a wrong unit."""
    seconds = seconds.cast(pl.Float64).fill_nan(None)
    first, last = (_FIRST - 366) * DAY_SECONDS, (_LAST + 366) * DAY_SECONDS
    if (seconds.is_finite() & ~seconds.is_between(first, last)).any() and not seconds.name.startswith(OTHER):
        raise Unreadable("has a column that is marked as dates, but whose numbers lie past the year 9999")
    return (seconds.clip(first, last) * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms"))


def with_days(table: RawTable, issues: Issues, zone: str | None) -> RawTable:
    """The table, with its columns of dates, and of times in any zone, as days like 2021-03-31."""
    stored = table.batches

    def batches(wanted: Mapping[int, str]) -> Iterator[pl.DataFrame]:
        clocks = {name: Clock(table.label, name, issues, zone) for name in wanted.values()}
        for rows in stored(wanted):
            dated = (name for name in clocks if is_dated(name) or rows.schema[name].is_temporal())
            yield rows.with_columns(_days(rows[name], clocks[name]) for name in dated)

    table.batches = batches
    return table


def _days(cells: pl.Series, clock: Clock) -> pl.Series:
    if cells.dtype.is_numeric() or (cells.dtype == pl.String and not _has_zones(cells)):
        return cells
    distinct = cells.drop_nulls().alias("cell").value_counts(name="rows")
    if cells.dtype == pl.Date:
        texts = _written(distinct["cell"].to_physical())
    elif cells.dtype == pl.String:
        times = distinct.hstack(_parsed(distinct["cell"]))
        in_utc = bool((times["written"] == times["instant"]).all())
        texts = _written(_settled(times, "UTC" if in_utc else None, clock)).fill_null(distinct["cell"])
    else:
        times = distinct.hstack(_typed(distinct["cell"]))
        if cells.name.startswith(OTHER):  # only ever compared, so it keeps its time of day
            texts = pl.from_epoch(times["written"]).dt.to_string("%F %T").str.strip_suffix(" 00:00:00")
        else:
            texts = _written(_settled(times, getattr(cells.dtype, "time_zone", None), clock))
    keys = distinct["cell"].to_physical()
    return cells.to_physical().replace_strict(keys, texts, default=None, return_dtype=pl.String)


def _has_zones(cells: pl.Series) -> bool:
    """Whether text holds timestamps with a zone. A sample is enough, as programs write every row alike."""
    long = (cells.str.len_bytes() >= _SHORTEST_STAMP).arg_true()
    return cells.gather(long.gather_every(1 + len(long) // 200)).str.contains(_STAMP).any()


def _parsed(texts: pl.Series) -> pl.DataFrame:
    """Each text's `instant`, and its clock as `written`, in seconds from 1970. Null for other text."""
    stamp = pl.format("{} {}{}", "day", "clock", pl.col("seconds").fill_null(":00"))
    written = stamp.str.to_datetime("%F %T", time_unit="ms", strict=False).dt.epoch("s")
    hours, minutes, seconds = (pl.col(part).cast(pl.Int64, strict=False).fill_null(0) for part in "hms")
    offset = (3600 * hours + 60 * minutes + seconds) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    return texts.str.extract_groups(_STAMP).struct.unnest().select(instant=written - offset, written=written)


def _typed(stamps: pl.Series) -> pl.DataFrame:
    """As `_parsed`, for timestamps. Extreme values stand for infinity, not for the years 1677 and 2262."""
    kind, ticks = stamps.dtype, pl.lit(stamps.to_physical())
    assert isinstance(kind, pl.Datetime)
    is_extreme = (ticks > 2**63 - 10**14) | (ticks < 10**14 - 2**63)
    seconds = pl.when(is_extreme).then(ticks).otherwise(ticks // _IN_SECOND[kind.time_unit])
    instant = seconds.clip(_FIRST * DAY_SECONDS, _LAST * DAY_SECONDS)
    return pl.select(instant=instant, written=local_seconds(instant, kind.time_zone or "UTC"))


def _settled(times: pl.DataFrame, zone: str | None, clock: Clock) -> pl.Series:
    """Each time's day, counted from 1970. Placeholder dates are kept as written."""
    days = times["written"] // DAY_SECONDS
    at = days.is_between(_EARLIEST, _LATEST).arg_true()
    return days.scatter(at, clock.days(times[at], zone)) if len(at) else days


def _written(days: pl.Series) -> pl.Series:
    day = pl.lit(days)
    known = pl.when(day < _EARLIEST).then(_FIRST).when(day > _LATEST).then(_LAST).otherwise(day)
    return pl.select(known.cast(pl.Int32).cast(pl.Date).cast(pl.String)).to_series()
