"""The ways that records write a date: whole, in parts, as a month or year alone, or as a placeholder."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, timedelta

import polars as pl

from surveillance_platform.inputs.columns import ROW
from surveillance_platform.inputs.periods import (
    EXCEL_ORIGIN,
    MONTH,
    NO_DATE,
    UnreadPeriod,
    read_days,
    read_periods,
)
from surveillance_platform.records.sources.table import BLANK, RecordTable

# What every placeholder is read as: one from long ago, and one far off.
EVER, NEVER = date(1900, 1, 1), date(2999, 12, 31)
_YEARS = range(1901, 2099)
_ISO = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)
_EVER = re.compile(r"-inf(inity)?|[-0/. ]+|-\d{4,}-\d\d-\d\d|.*\bBC\)?", re.ASCII | re.IGNORECASE)
_NEVER = re.compile(r"\+?inf(inity)?|\+?\d{5,}-\d\d-\d\d|[-9/.]{8,10}|9999", re.ASCII | re.IGNORECASE)
_WITH_YEAR = re.compile(r"(\d{4})\W\w{1,9}\W\d\d?|\w.*\D(\d{4})|(1[89]00)", re.ASCII)
# With no marks between the parts, only these years can be told from a day and a month.
_COMPACT = re.compile(r"(0001|1753|1800|1899|1900|2099|2100|2999|3000|4712|9999)", re.ASCII)
_EXCEL = re.compile(r"([1-9]\d{4}|2958465)(\.\d+)?", re.ASCII)
_YEAR = re.compile(r"(\d{4})(\W?00){0,2}|(?:00\W){1,2}(\d{4})", re.ASCII)
_MONTH = re.compile(r"(\d{4})\W?(0[1-9]|1[0-2])(\W?00)?", re.ASCII)
DEAD = "dead|died|death|deceased|expired"
_YES = rf"(?i)^\s*(1|1\.0|y|yes|t|true|x|d|{DEAD})\s*$"
_NO = r"(?i)^\s*(0|0\.0|n|no|f|false|a|alive|living|unknown)\s*$"
# The days that stand in for one that is not known.
_IMPUTED = r"^\d{4}-(\d\d-(01|15)|06-30|07-02|12-31)"


def placeholder(text: str) -> date | None:
    """`EVER` or `NEVER`, for a date that no record can have."""
    if _EVER.fullmatch(text) or _NEVER.fullmatch(text):
        return EVER if _EVER.fullmatch(text) else NEVER
    if len(text) == 8 and text.isdecimal() and not any(int(half) in _YEARS for half in (text[:4], text[4:])):
        found = _COMPACT.fullmatch(text[:4]) or _COMPACT.fullmatch(text[4:])
    else:
        found = _WITH_YEAR.fullmatch(text)
    year = int(found[found.lastindex or 0]) if found else _YEARS[0]
    return None if year in _YEARS else EVER if year < _YEARS[0] else NEVER


def partial_dates(texts: Collection[str], form: str | None) -> dict[str, tuple[int, int | None]]:
    """The year, and any month, of those dates in a column that give no day."""
    compact = [text for text in texts if len(text) == 6 and text.isdecimal()]
    has_compact_months = all(map(_MONTH.fullmatch, compact)) and "%y" not in (form or "")
    found: dict[str, tuple[int, int | None]] = {}
    for text in texts:
        if year := _YEAR.fullmatch(text):
            found[text] = int(year[1] or year[3]), None
        elif month := _MONTH.fullmatch(text):
            found |= {text: (int(month[1]), int(month[2]))} if len(text) > 6 or has_compact_months else {}
        elif len(re.findall(r"\d+|[^\W\d]+", text)) == 2:
            with suppress(UnreadPeriod):
                period = read_periods([text])[text]
                found |= {text: divmod(period.id, 100)} if period.kind == MONTH else {}
    return {text: parts for text, parts in found.items() if parts[0] in _YEARS}


def excel_days(texts: Collection[str], form: str | None) -> dict[str, date]:
    """Read numbers like 44286 as Excel's days, if one of them is then a recent day.

    As a SAS or R day number, the same value would lie in the future.
    """
    numbers = {text: int(found[1]) for text in texts if (found := _EXCEL.fullmatch(text))}
    days = {text: EXCEL_ORIGIN + timedelta(number) for text, number in numbers.items()}
    # 43021 may also be 30 April 2021, without its first zero.
    if "%y" in (form or "") or any(re.fullmatch(r"\d{6}", text) for text in texts):
        return {}
    if not any(date(2000, 1, 1) <= day <= date.today() for day in days.values()):
        return {}
    return {text: day if day.year in _YEARS else NEVER for text, day in days.items()}


def exact_days(texts: Collection[str], form: str | None) -> dict[str, date]:
    """Dates that are read together, since one can show the order of day and month in the others."""
    days = {text: day for text in texts if (day := placeholder(text))}
    rest = {*texts} - days.keys()
    for text in sorted(filter(_ISO.fullmatch, rest)):
        try:
            days[text] = date.fromisoformat(text)
        except ValueError:
            raise UnreadPeriod(text, NO_DATE) from None
    try:
        return days | read_days(rest - days.keys(), form)
    except UnreadPeriod as error:
        # 31/12/9999 is no day, but shows the order.
        shown = {text[:-4] + "2000" for text in days if re.fullmatch(r"(3[01]\W12|12\W3[01])\W\d{4}", text)}
        if not error.formats or len({text.startswith("3") for text in shown}) != 1:
            raise
        found = read_days(rest - days.keys() | shown, form)
        return {text: days.get(text) or found[text] for text in texts}


def date_columns(table: RecordTable, stem: str) -> list[str]:
    """Those of `birth_date`, `birth_year` and so on that the table has, if they can give a date."""
    names = [name for part in ("date", "year", "month", "day") if table.has(name := f"{stem}_{part}")]
    return names if f"{stem}_year" in names else [name for name in names if name.endswith("date")]


def with_date(rows: pl.DataFrame, table: RecordTable, stem: str) -> pl.DataFrame:
    """Combine year, month and day into one text column, which may give only a month or a year."""
    whole, *parts = (f"{stem}_{part}" for part in ("date", "year", "month", "day"))
    if parts[0] not in rows.columns:
        return rows
    has_parts = parts[2] in rows.columns
    rows = rows.with_columns(pl.lit(None).alias(name) for name in (whole, *parts) if name not in rows.columns)
    year, month, day = (
        pl.col(name).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).cast(int, strict=False)
        for name in parts
    )
    is_written = pl.col(parts[0]).cast(pl.String).str.contains("[0-9]")
    is_wrong = is_written & ~((year == 0) | year.is_between(1000, 9999)).fill_null(False)
    table.refuse(rows.filter(is_wrong), f"{table.heading(parts[0])} is not a year of four digits")
    month, day = (pl.when(part.is_between(1, most)).then(part) for part, most in ((month, 12), (day, 31)))

    def written(*parts: pl.Expr) -> pl.Expr:
        return pl.concat_str(year, *(part.cast(pl.String).str.zfill(2) for part in parts), separator="-")

    given = pl.col(whole).cast(pl.String)
    given = pl.when(given.str.contains("[0-9]")).then(given)
    # Where the CDM's day is null, `birth_datetime` is mostly made up though some sources have the real one.
    is_imputed = given.str.contains(_IMPUTED)
    if has_parts and (rows.filter(day.is_null()).select(is_imputed.mean()).item() or 0) > 0.5:
        given = pl.when(~is_imputed | year.is_null()).then(given)
    date = pl.coalesce(written(month, day), given, written(month), written())
    return rows.select(pl.exclude(whole, *parts, ROW), date.alias(whole), ROW)


def with_death_date(rows: pl.DataFrame, table: RecordTable) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows that give a date of death, and those that only flag a death.

    A spell whose reason for ending is death gives its end as the date.
    """
    rows = with_date(rows, table, "death")
    date, flag, reason, end = (
        pl.col(name).cast(pl.String) if name in rows.columns else pl.lit(None, pl.String)
        for name in ("death_date", "died", "end_reason", "end_date")
    )
    is_yes = flag.str.contains(_YES)
    dates = (
        date,
        pl.when(~is_yes, ~flag.str.contains(_NO)).then(flag),
        pl.when(reason.str.contains(f"(?i){DEAD}")).then(end),
    )
    date = pl.coalesce(pl.when(~each.str.contains(BLANK)).then(each) for each in dates)
    rows = rows.with_columns(death_date=date, is_flagged=is_yes & date.is_null())
    return rows.select("person_id", "death_date", ROW).drop_nulls("death_date"), rows.filter("is_flagged")
