"""The day that an instant stands for.

A date that became a timestamp is a midnight somewhere: 6 April in Amsterdam is stored as 5 April, 22:00 UTC.
So a column is tried in every time zone, and read in those where its values are midnights.
"""

import zoneinfo
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import Issues

DAY_SECONDS = 86_400
# A name for UTC that nobody uses. It marks instants whose file does not say where they were recorded.
NO_ZONE = "Etc/Universal"
_UTC = ("UTC", "Etc/UTC", "GMT", "Etc/GMT")
# The share of a column that must be midnights in a zone to suggest it, and to prove it.
_SUGGESTS, _PROVES = 1 / 3, 0.9
_FEWEST_TO_OVERRULE, _SAMPLE = 10, 100
# Programs disagree on the offsets before 1970 by up to this many seconds, and on summer time after 2037.
_OLD_ERROR, _LAST_AGREED = 2 * 3600, 2**31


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


class Clock:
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
            # A local clock may show one hour in every row. Another zone's summer time is no such accident.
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
