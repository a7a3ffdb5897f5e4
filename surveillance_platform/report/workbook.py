"""The results as one Excel workbook. Numbers are numbers, and no text is ever a formula or a link."""

import io
import math
from datetime import datetime
from typing import Any

import polars as pl
import xlsxwriter

from surveillance_platform.analysis.decisions.findings import last_reviews
from surveillance_platform.report.answers import verdict
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.results import PAIR, Results
from surveillance_platform.report.sequential import describe_rule
from surveillance_platform.report.signal_text import truth_lines
from surveillance_platform.tables import TABLES

MOST_ROWS = 1_048_575
"""What a sheet holds under its headings."""

_WIDEST = 60
_DESCRIBED = ("pair_findings", "signal_reviews", "sequential_tests", "signal_history", "study_changes")


def workbook(results: Results) -> bytes:
    sheets = _sheets(results)
    sheets = {"About": _about(results, sheets), **sheets, "Columns": _columns(sheets)}
    with xlsxwriter.Workbook(content := io.BytesIO(), {"in_memory": True}) as book:
        formats = {
            "heading": book.add_format({"bold": True, "bottom": 1}),
            str: book.add_format({"text_wrap": True, "valign": "top", "num_format": "@"}),
            float: book.add_format({"valign": "top"}),
            "rounded": book.add_format({"num_format": "#,##0.00", "valign": "top"}),
            datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm", "valign": "top"}),
        }
        for name, rows in sheets.items():
            _fill(book.add_worksheet(name), rows.head(MOST_ROWS), formats)
    return content.getvalue()


def _sheets(results: Results) -> dict[str, pl.DataFrame]:
    def shown(rows: pl.DataFrame) -> pl.DataFrame:
        """Names first and ids last, with periods as the input writes them."""
        periods = {name: name.removesuffix("_id") for name in rows.columns if name.endswith("period_id")}
        rows = results.named(rows.drop("exposure", "outcome", strict=False))
        rows = rows.with_columns(results.dated(name, bare=True).alias(name) for name in periods).rename(
            periods
        )
        ends = (
            [name for name in ("exposure", "outcome") if name in rows],
            [name for name in PAIR if name in rows],
        )
        return rows.select(*ends[0], pl.exclude(*ends[0], *ends[1], "^.*_order.*$"), *ends[1])

    decided = last_reviews(results["signal_reviews"]).select(*PAIR, "reviewer", "recorded_at", "note")
    found = results.findings.join(decided, on=PAIR, how="left", maintain_order="left")
    found = found.select("finding", "review", pl.exclude("finding", "review"))
    looks = results.looks.select(
        *(*PAIR, "period_id", "status", "signals", "observed", "observed_max", "expected", "doses"),
        *("^rate_ratio(_lower|_upper)?$", "probability", "p_value", "q_value", "score", "boundary"),
    )
    return {
        "Signals": shown(found.filter(pl.col("first_period_id").is_not_null())),
        "All pairs": shown(found.drop("reviewer", "recorded_at", "note")),
        "Every period": shown(looks.sort("period_id", descending=True, maintain_order=True)),
        "Reviews": shown(results["signal_reviews"]),
        "Signal history": shown(results["signal_history"]),
        "Changes": shown(results["study_changes"]),
    }


def _about(results: Results, sheets: dict[str, pl.DataFrame]) -> pl.DataFrame:
    cut = [
        f"The sheet {name} has only the first {MOST_ROWS:,} of {len(rows):,} rows; the CSV tables have all."
        for name, rows in sheets.items()
        if len(rows) > MOST_ROWS
    ]
    lines = {
        "Study": results["study_settings"]["name"].to_list(),
        "Data to": [results.when(period) for period in results.periods[-1:]],
        "Finding": [verdict(results).text],
        "Rule": [describe_rule(results)],
        "Analysis": results.analyses,
        "Simulated": [line.strip() for line in truth_lines(results)],
        "Warning": [*cut, *period_warnings(results["periods"]), *cautions(results)],
    }
    rows = [(topic, line) for topic, each in lines.items() for line in each]
    return pl.DataFrame(rows, ["topic", "text"], orient="row")


def _columns(sheets: dict[str, pl.DataFrame]) -> pl.DataFrame:
    meanings = {"signals": "Whether the evidence stands at that period."}
    for table in (*_DESCRIBED, "pair_counts"):
        for column in TABLES[table].columns:
            meanings.setdefault(column.name.replace("period_id", "period"), column.description)
    meanings |= {
        "period": "Data is cumulative up to this period.",
        "status": "Of a decision; elsewhere, of the pairwise fit.",
    }
    used = dict.fromkeys(name for rows in sheets.values() for name in rows.columns)
    rows = [(name, meanings[name].replace("`", "")) for name in used if name in meanings]
    return pl.DataFrame(rows, ["column", "meaning"], orient="row")


def _fill(sheet: Any, rows: pl.DataFrame, formats: dict[Any, Any]) -> None:
    for place, column in enumerate(rows):
        longest = max(map(len, column.drop_nulls().unique()), default=0) if column.dtype == pl.String else 10
        longest = 16 if column.dtype == pl.Datetime else longest
        sheet.set_column(
            place, place, min(max(longest, len(column.name) + 2) + 2, _WIDEST if rows.width > 2 else 110)
        )
        is_rounded = column.name.startswith(("rate_ratio", "excess", "score", "boundary"))
        sheet.write_string(0, place, column.name, formats["heading"])
        for line, value in enumerate(column, 1):
            if isinstance(value, bool):
                sheet.write_boolean(line, place, value, formats[float])
            elif isinstance(value, datetime):
                sheet.write_datetime(line, place, value, formats[datetime])
            elif isinstance(value, int | float) and math.isfinite(value):
                sheet.write_number(line, place, value, formats["rounded" if is_rounded else float])
            elif value is not None:
                _write_text(sheet, line, place, str(value), formats[str])
    sheet.freeze_panes(1, 2 if "outcome" in rows else 0)
    if rows.width > 2:
        sheet.autofilter(0, 0, rows.height, rows.width - 1)


def _write_text(sheet: Any, line: int, place: int, text: str, style: Any) -> None:
    """XlsxWriter takes a string from `<r>` to `</r>` for its own XML, so a space follows such a one."""
    sheet.write_string(line, place, f"{text} " if text.endswith("</r>") else text, style)
