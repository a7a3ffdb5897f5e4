"""SQLite has no dates, so programs store them as numbers, whose size shows their unit.

DatabaseConnector and Eunomia count seconds from 1970. RSQLite counts days for a Date and seconds for a
POSIXct, Java's driver counts milliseconds, and SQLite's own functions give Julian days.
"""

from datetime import date
from typing import NamedTuple

import polars as pl

from surveillance_platform.inputs.containers.days import DAY_SECONDS, NO_ZONE, as_timestamps, is_dated


class _Unit(NamedTuple):
    seconds: float
    at_1970: float = 0

    def since_1970(self, numbers: pl.Series) -> pl.Series:
        return (numbers - self.at_1970) * self.seconds


_JULIAN, _DAYS = _Unit(DAY_SECONDS, 2_440_587.5), _Unit(DAY_SECONDS)
_SECONDS, _MILLISECONDS = _Unit(1), _Unit(0.001)
# In days from 1970: the years 0 to 10000, and 1990 to 2039.
_CALENDAR, _OF_PERIODS = (-719_528, 2_933_262), (7305, 25_566)


class StoredDates:
    """Converts one table's numeric dates, batch by batch. A column's unit follows from its range so far."""

    def __init__(self) -> None:
        self._extremes: dict[str, pl.Series] = {}
        self._counts_days: bool | None = None

    def read(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The rows, with each date that is a number as a timestamp."""
        numbers = {name: rows[name].cast(pl.Float64, strict=False) for name in rows.columns if is_dated(name)}
        units = {name: self._unit(cells) for name, cells in numbers.items() if cells.count()}
        small = {name: numbers[name] for name, unit in units.items() if unit == _DAYS}
        if small and self._counts_days is None:
            self._counts_days = _are_days_from_1970(small)
        for name, unit in units.items():
            if unit and (self._counts_days or name not in small):
                stamps = as_timestamps(unit.since_1970(numbers[name]))
                # DatabaseConnector stores the CDM's time of birth as if it were in UTC.
                if unit in (_SECONDS, _MILLISECONDS):
                    stamps = stamps.dt.replace_time_zone("UTC" if name == "birth_date" else NO_ZONE)
                rows = rows.with_columns(_merged(stamps, rows[name]))
        return rows

    def _unit(self, numbers: pl.Series) -> _Unit | None:
        """None for numbers like 20210331, and for periods that are merely numbered."""
        finite = pl.concat(
            [numbers.filter(numbers.is_finite()), self._extremes.get(numbers.name, numbers[:0])]
        )
        ends = self._extremes[numbers.name] = pl.concat([finite.bottom_k(1), finite.top_k(1)])
        is_period = numbers.name == "period_id"
        for unit in (_JULIAN, _DAYS, _SECONDS, _MILLISECONDS):
            # A midnight in seconds ends in 00, in any time zone. No date in digits does.
            if unit == _SECONDS and (is_period or ends.is_between(0, 1e8).all()) and (ends % 100 != 0).any():
                return None
            days = unit.since_1970(ends) / DAY_SECONDS
            if days.is_between(*(_OF_PERIODS if is_period else _CALENDAR)).all():
                return unit
        return None


def _are_days_from_1970(columns: dict[str, pl.Series]) -> bool:
    """Whether small numbers are days from 1970.

    Excel's and SAS's day numbers would then lie in the future, and years or study days in the 1970s.
    """
    today = (date.today() - date(1970, 1, 1)).days
    if others := [cells for name, cells in columns.items() if name != "birth_date"]:
        earliest = min(cells.drop_nulls().sort()[cells.count() // 2] for cells in others)
        return bool(_OF_PERIODS[0] <= earliest <= today)
    births = columns["birth_date"].drop_nulls()
    return (births <= today).sum() > 0.9 * len(births) and not births.is_between(1800, 2200).all()


def _merged(stamps: pl.Series, cells: pl.Series) -> pl.Series:
    """A column may also hold dates as text."""
    if stamps.count() == cells.count():
        return stamps
    return stamps.dt.to_string("%F %TZ").fill_null(cells)
