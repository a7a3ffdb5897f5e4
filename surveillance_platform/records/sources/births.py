"""A birth date from whichever of its parts a table has."""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import ROW
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.sources.staging import refuse
from surveillance_platform.records.sources.table import RecordTable
from surveillance_platform.study.records_settings import RecordsSettings

_PARTS = ("birth_year", "birth_month", "birth_day")


def birth_columns(table: RecordTable, settings: RecordsSettings) -> list[str]:
    """The columns to read. None is, unless the design needs ages."""
    names = [name for name in ("birth_date", *_PARTS) if table.has(name)] if settings.needs_age else []
    if settings.needs_age and not names:
        raise InputError(f"{table.label} has no birth_date or birth_year, and [records] has bands of age")
    return names


def with_birth_date(
    rows: pl.DataFrame, table: RecordTable, settings: RecordsSettings, issues: Issues
) -> pl.DataFrame:
    """A year alone stands for its 1 July, and a month for its 15th."""
    if "birth_year" not in rows.columns:
        return rows
    rows = rows.with_columns(pl.lit(None).alias(n) for n in ("birth_date", *_PARTS) if n not in rows.columns)
    year, month, day = (
        pl.col(name).cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).cast(int, strict=False)
        for name in _PARTS
    )
    is_written = pl.col("birth_year").cast(pl.String).str.contains("[0-9]")
    is_wrong = is_written & ~year.is_between(1800, 2200).fill_null(False)
    refuse(table, rows.filter(is_wrong), f"{table.heading('birth_year')} is not a year of four digits")

    def written(month: pl.Expr, day: pl.Expr) -> pl.Expr:
        return pl.format("{}-{}-{}", year, *(part.cast(pl.String).str.zfill(2) for part in (month, day)))

    given = pl.col("birth_date").cast(pl.String)
    exact = pl.coalesce(written(month, day), pl.when(given.str.contains("[0-9]")).then(given))
    rough = rows.filter(exact.is_null(), year.is_not_null())
    if settings.age_cuts_days:
        refuse(table, rough, "the day of birth is not given, and age_cuts_days needs it; use age_cuts")
    if rough.height:
        message = "where the day of birth is not given, it is taken as the middle of the year or month"
        issues.add("info", table.label, None, message)
    birth = pl.coalesce(exact, written(month, pl.lit(15)), written(pl.lit(7), pl.lit(1)))
    return rows.select(pl.exclude("birth_date", *_PARTS, ROW), birth.alias("birth_date"), ROW)
