"""Converts dates and timestamps, from any format, to the text of a day.

A date that became a timestamp is a midnight somewhere: 6 April in Amsterdam is stored as 5 April, 22:00 UTC.
So a column is tried in every time zone, and read in those where its values are midnights.
"""

import re
import zoneinfo
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from datetime import date
from functools import cache

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import OTHER
from surveillance_platform.inputs.containers.raw import RawTable, Unreadable
from surveillance_platform.inputs.issues import Issues

DAY_SECONDS = 86_400
# A rarely used alias of UTC, with which we mark timestamps whose file stores no time zone.
NO_ZONE = "Etc/Universal"
_UTC = ("UTC", "Etc/UTC", "GMT", "Etc/GMT")
# The share of a column that must be midnights in a zone to suggest it, and to prove it.
_SUGGESTS, _PROVES = 1 / 3, 0.9
_FEWEST_TO_OVERRULE, _SAMPLE = 10, 100
# Programs disagree on the offsets before 1970 by up to this many seconds, and on summer time after 2037.
_OLD_ERROR, _LAST_AGREED = 2 * 3600, 2**31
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


def local_seconds(instants: pl.Expr, zone: str) -> pl.Expr:
    """What the clocks in a zone show. Both are in seconds from 1970."""
    there = (instants * 1000).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone)
    return there.dt.replace_time_zone(None).dt.epoch("s").alias(zone)


@cache
def known_zones() -> list[str]:
    """Those of Python's time zones that Polars has too."""
    known = []
    for zone in sorted(zoneinfo.available_timezones()):
        with suppress(pl.exceptions.PolarsError):
            pl.Series([0], dtype=pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone)
            known.append(zone)
    return known


def _midnights(times: pl.DataFrame, zones: Iterable[str]) -> dict[str, int]:
    """How many rows are midnights in each zone."""
    return {count.name: count.item() for count in times.select(map(_midnights_in, zones))}


@cache
def _midnights_in(zone: str) -> pl.Expr:
    return pl.col("rows").filter(local_seconds(pl.col("instant"), zone) % DAY_SECONDS == 0).sum().alias(zone)


class DayResolver:
    """Converts one column's timestamps to days, batch by batch, tracking the zones that still fit."""

    def __init__(self, label: str, name: str, issues: Issues, stated: str | None) -> None:
        self._label, self._name, self._issues, self._stated = label, name, issues, stated
        self._midnights: dict[str, int] | None = None
        self._rows = 0
        self._is_shown = False
        self._moved: set[bool] = set()

    def days(self, times: pl.DataFrame, zone: str | None) -> pl.Series:
        """The day of each row of `times`, which has a distinct `instant`, its `written` time and its `rows`.

        `zone` is the zone that the file states. It is None for times with no zone, or with only an offset.
        """
        clocks, written = times["written"] % DAY_SECONDS, times["written"] // DAY_SECONDS
        if not clocks.max():
            return written
        is_local = zone not in (*_UTC, NO_ZONE)
        instants = pl.col("instant") + (pl.col("instant") < 0) * _OLD_ERROR
        if self._stated and not is_local:
            return times.select(local_seconds(instants, self._stated) // DAY_SECONDS).to_series()
        agreed = times.filter(pl.col("instant").is_between(0, _LAST_AGREED))
        evidence = agreed if agreed.height else times
        zones, share = self._likeliest(evidence)
        own = evidence.filter(pl.col("written") % DAY_SECONDS == 0)["rows"].sum()
        if zones and own >= share * int(evidence["rows"].sum()) - 0.5:  # no other zone explains more
            return written
        if is_local:
            # One constant local hour may be chance. Following another zone's summer time is not.
            is_telling = clocks.n_unique() > 1 or "UTC" in zones
            self._is_shown |= is_telling and times.height >= _FEWEST_TO_OVERRULE
        is_proved = share > _PROVES and (self._is_shown or not is_local)
        if not zones and zone == NO_ZONE:
            raise self._unsettled("has times of day, and its file does not say in which time zone")
        readings = times.select(local_seconds(instants, each) // DAY_SECONDS for each in zones).get_columns()
        if not all(days.equals(written) for days in readings) or True in self._moved:
            self._moved.add(is_proved)
        if is_local and not is_proved:
            readings = []
        readings += [] if is_proved else [written]
        if len(self._moved) > 1 or not all(days.equals(readings[0]) for days in readings):
            raise self._unsettled("has times that may be local midnights, but that do not show their zone")
        if not readings[0].equals(written):
            message = f"{self._name} holds the midnights of another time zone, and is read as its days"
            self._issues.add("info", self._label, None, message)
        return readings[0]

    def _likeliest(self, times: pl.DataFrame) -> tuple[list[str], float]:
        """The zones in which most rows so far are midnights, and their share of the rows."""
        self._rows += int(times["rows"].sum())
        if self._midnights is None:  # the commonest instants, in no order of time, rule out most zones
            sample = times.top_k(_SAMPLE, by=["rows", pl.col("instant").hash()])
            least = _SUGGESTS / 2 * int(sample["rows"].sum())
            self._midnights = {
                z: 0 for z, count in _midnights(sample, known_zones()).items() if count > least
            }
        counts = {z: self._midnights[z] + count for z, count in _midnights(times, self._midnights).items()}
        most = max(counts.values(), default=0)
        self._midnights = {z: count for z, count in counts.items() if count == most > _SUGGESTS * self._rows}
        return list(self._midnights), most / self._rows

    def _unsettled(self, cause: str) -> InputError:
        return InputError(
            f"{self._label}: {self._name} {cause}, so its days are unknown; set the zone of the records "
            'under [input], like time_zone = "Europe/Paris", or store the column as dates, with '
            'as.Date(x, tz = "Europe/Paris") in R, or x::DATE in DuckDB'
        )


def is_dated(name: str) -> bool:
    """Whether a column that is read under this name may hold days."""
    return name == "period_id" or (not name.startswith(OTHER) and bool(re.search(r"(\b|_)date", name)))


def as_timestamps(seconds: pl.Series) -> pl.Series:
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
        clocks = {name: DayResolver(table.label, name, issues, zone) for name in wanted.values()}
        for rows in stored(wanted):
            dated = (name for name in clocks if is_dated(name) or rows.schema[name].is_temporal())
            yield rows.with_columns(_days(rows[name], clocks[name]) for name in dated)

    table.batches = batches
    return table


def _days(cells: pl.Series, clock: DayResolver) -> pl.Series:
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


def _settled(times: pl.DataFrame, zone: str | None, clock: DayResolver) -> pl.Series:
    """Each time's day, counted from 1970. Placeholder dates are kept as written."""
    days = times["written"] // DAY_SECONDS
    at = days.is_between(_EARLIEST, _LATEST).arg_true()
    return days.scatter(at, clock.days(times[at], zone)) if len(at) else days


def _written(days: pl.Series) -> pl.Series:
    day = pl.lit(days)
    known = pl.when(day < _EARLIEST).then(_FIRST).when(day > _LATEST).then(_LAST).otherwise(day)
    return pl.select(known.cast(pl.Int32).cast(pl.Date).cast(pl.String)).to_series()
