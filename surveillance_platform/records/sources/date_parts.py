"""Dates of birth and death, from whichever of their parts a table has."""

import polars as pl

from surveillance_platform.inputs.columns import ROW
from surveillance_platform.records.sources.table import BLANK, RecordTable

DEAD = "dead|died|death|deceased|expired"
_YES = rf"(?i)^\s*(1|1\.0|y|yes|t|true|x|d|{DEAD})\s*$"
_NO = r"(?i)^\s*(0|0\.0|n|no|f|false|a|alive|living|unknown)\s*$"
# The days that stand in for one that is not known.
_IMPUTED = r"^\d{4}-(\d\d-(01|15)|06-30|07-02|12-31)"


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
