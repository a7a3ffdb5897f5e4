"""The periods of all files together: their ids in order of time, their labels and their last days."""

from contextlib import suppress
from datetime import datetime
from itertools import pairwise

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE
from surveillance_platform.inputs.issues import AmbiguousInput, Issues, listed, place, shortened
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.periods import (
    DAY,
    NUMBER,
    Period,
    UnreadPeriod,
    read_periods,
    without_clock,
)
from surveillance_platform.inputs.study_data import PERIODS
from surveillance_platform.study.input_settings import InputSettings

_ONLY_LOOK = 1


def with_periods(
    parts: list[Part], settings: InputSettings, issues: Issues
) -> tuple[list[Part], pl.DataFrame]:
    """The parts with `period_id` as a number and `period_text` as written, and the rows of `periods`."""
    data = [part for part in parts if part.is_data]
    undated = [part for part in data if part.rows["period_id"].has_nulls()]
    if undated and len(undated) < len(data):
        raise InputError(
            f"{undated[0].label} has no period_id column, and its name gives no period, though other tables "
            "have one; add the column, or name the file or its folder like period_07 or 2021-03"
        )
    if undated:
        issues.add("info", undated[0].label, None, "no table gives a period, so the study has a single one")
    parts, restarted = _with_years(parts)
    dated = [p for p in parts if (p.is_data or p.kind == "rates") and p.has("period_id")]
    texts = {text for part in dated for text in part.rows["period_id"].unique().drop_nulls()}
    try:
        found = restarted or read_periods(texts, settings.period_format)
    except UnreadPeriod as error:
        rows = next(own for part in dated if (own := part.rows.filter(period_id=error.text)).height)
        message = f'{place(rows.row(0, named=True))}: period_id "{shortened(error.text)}" {error}'
        lines = [f'period_format = "{each}"' for each in error.formats]
        raise (AmbiguousInput(message, *lines) if lines else InputError(message)) from None
    if numbers := sorted(period.id for period in found.values() if period.kind == NUMBER and not restarted):
        _warn_of_disorder(numbers, data[0], issues)

    ids = {text: period.id for text, period in found.items()}
    period_id = pl.lit(None, pl.Int64)
    if ids:
        period_id = pl.col("period_id").replace_strict(ids, default=None, return_dtype=pl.Int64)
    parts = [
        p.with_columns(
            period_text="period_id", period_id=period_id.fill_null(_ONLY_LOOK) if p.is_data else period_id
        )
        if p.has("period_id")
        else p
        for p in parts
    ]
    if undated:
        return parts, pl.DataFrame([(_ONLY_LOOK, None, None)], PERIODS, orient="row")
    return parts, _table(found, parts, settings)


def _with_years(parts: list[Part]) -> tuple[list[Part], dict[str, Period]]:
    """If period numbers restart each year, prefix them with the year. Also returns those periods."""
    yearly = [part for part in parts if part.is_data and part.has("year")]
    if not yearly:
        return parts, {}
    whose = (next(filter(part.has, ("exposure_id", "target_id")), pl.lit("")) for part in yearly)
    looks = pl.concat(
        part.rows.select(pl.col("year", "period_id").cast(pl.Int64), whose=exposure).unique()
        for part, exposure in zip(yearly, whose, strict=True)
    ).unique()
    restarts = pl.col("period_id").diff().over("whose") <= 0
    if not looks.sort("year", "period_id").select(restarts.any()).item():
        return parts, {}
    if others := [part.label for part in parts if part.is_data and not part.has("year")]:
        raise InputError(f"{others[0]} has no column of years, and the periods of {yearly[0].label} need one")
    # Only a count that reaches the end of a year shows whether it is of weeks or of months.
    last = max(looks["period_id"])
    mark = "W" if 12 < last <= 53 else "M" if last == 12 else "P"
    text = pl.format(f"{{}}-{mark.strip('M')}{{}}", "year", pl.col("period_id").cast(pl.String).str.zfill(2))
    numbers = dict(looks.select(text, number=pl.col("year") * 100 + pl.col("period_id")).rows())
    found = {label: Period(NUMBER, number) for label, number in numbers.items()}
    with suppress(UnreadPeriod):
        found = read_periods(found)
    return [part.with_columns(period_id=text) if part.is_data else part for part in parts], found


def _warn_of_disorder(numbers: list[int], part: Part, issues: Issues) -> None:
    """Warn if numbered periods look like weeks or short dates, whose numeric order is not by time."""
    ends = (52, 53, *([12] if "month" in part.headings.get("period_id", "").lower() else []))
    gaps = [(a, b) for a, b in pairwise(numbers) if b - a > 1]
    if numbers[0] == 1 and numbers[-1] in ends and len(gaps) == 1:
        message = (
            f"periods jump from {gaps[0][0]} to {gaps[0][1]}, as weeks or months do around a new year, and "
            "are taken in that order; if they are such, add a column of years"
        )
        issues.add("warning", part.label, None, message)
    for form in ("%d%m%y", "%m%d%y") if numbers[0] > 9_999 and numbers[-1] < 10**6 else ():
        with suppress(ValueError):
            days = [datetime.strptime(f"{number:06d}", form) for number in numbers]
            if days != sorted(days) and (max(days) - min(days)).days < 40 * len(days):
                advice = f'if they are dates, set period_format = "{form}" under [input]'
                message = f"periods {listed(numbers, 3)} are taken in that order; {advice}"
                issues.add("warning", part.rows[FILE][0], None, message)


def _table(found: dict[str, Period], parts: list[Part], settings: InputSettings) -> pl.DataFrame:
    rows = [(period.id, without_clock(text), period.end_date) for text, period in sorted(found.items())]
    table = pl.DataFrame(rows, PERIODS, orient="row").unique("period_id", keep="first")
    # A table may describe numbered periods. EUMAEUS's does so for each exposure, and they need not agree.
    for name in ("label", "end_date"):
        given = [p.rows.select("period_id", name) for p in parts if p.has("period_id", name)]
        if not given or table["end_date"].count():
            continue
        said = pl.concat(given).unique().drop_nulls().filter(pl.len().over("period_id") == 1)
        with suppress(UnreadPeriod):
            if name == "end_date":
                days = read_periods({*said[name]}, settings.period_format)
                ends = [days[text].end_date if days[text].kind == DAY else None for text in said[name]]
                said = said.with_columns(pl.Series(name, ends, pl.Date))
            table = table.update(said, on="period_id")
    return table.sort("period_id")
