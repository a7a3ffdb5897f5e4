"""The results as one Excel workbook. Numbers are numbers, and no text is ever a formula or a link."""

import math
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from itertools import chain
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import polars as pl
import xlsxwriter

from surveillance_platform.analysis.decisions.findings import last_reviews
from surveillance_platform.report.answers import verdict
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.excerpt import MOST_LOOKS, at_periods, evidence_at
from surveillance_platform.report.period_text import period_warnings
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import describe_rule, truth_lines
from surveillance_platform.tables import PAIR, TABLES

MOST_ROWS = 1_048_575
"""Excel's limit, less the row of headings."""

_WIDEST = 60
_DESCRIBED = ("pair_findings", "signal_reviews", "sequential_tests", "signal_history", "study_changes")


def write_workbook(results: Results, file: BinaryIO) -> None:
    """Rows go to scratch files as they are written, so a full sheet takes no memory."""
    with (
        TemporaryDirectory() as scratch,
        xlsxwriter.Workbook(file, {"constant_memory": True, "tmpdir": scratch}) as book,
    ):
        formats = {
            "heading": book.add_format({"bold": True, "bottom": 1}),
            str: book.add_format({"text_wrap": True, "valign": "top", "num_format": "@"}),
            float: book.add_format({"valign": "top"}),
            "rounded": book.add_format({"num_format": "#,##0.00", "valign": "top"}),
            datetime: book.add_format({"num_format": "yyyy-mm-dd hh:mm", "valign": "top"}),
        }
        about, headings, cut = book.add_worksheet("About"), [], []
        for name, pieces in _sheets(results).items():
            first = next(pieces := iter(pieces))
            headings += first.columns
            if not _fill(book.add_worksheet(name), first, pieces, formats):
                cut.append(
                    f"The sheet {name} has only its first {MOST_ROWS:,} rows; the CSV tables have all."
                )
        _fill(about, _about(results, cut), (), formats)
        _fill(book.add_worksheet("Columns"), _columns(headings), (), formats)


def _sheets(results: Results) -> dict[str, Iterable[pl.DataFrame]]:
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

    decided = last_reviews(results.reviews).select(*PAIR, "reviewer", "recorded_at", "note")
    found = results.findings.join(decided, on=PAIR, how="left", maintain_order="left")
    has_analyses = bool(results.analysed["analysis"].count())
    found = found.drop(
        "n_analyses",
        "is_lead",
        "pair_exposure_id",
        *(() if has_analyses else ("comparison_id", "analysis", "ruled_out_in_all")),
    )
    found = found.select("finding", "review", pl.exclude("finding", "review"))
    return {
        "Signals": [
            shown(found.filter(pl.any_horizontal(pl.col("first_period_id", "review").is_not_null())))
        ],
        "All pairs": [shown(found.drop("reviewer", "recorded_at", "note"))],
        **({"Analyses": [shown(results.analysed.drop("pair_exposure_id"))]} if has_analyses else {}),
        "Every period": map(shown, _every_period(results)),
        "Reviews": [shown(results.reviews)],
        "Signal history": [shown(results.history)],
        "Changes": [shown(results["study_changes"])],
    }


def _every_period(results: Results) -> Iterator[pl.DataFrame]:
    """Each pair's evidence at every period, latest first, read a few periods at a time."""
    pairs, periods = results.analyses_of(results.findings), results.periods[::-1]
    step = max(1, MOST_LOOKS // max(1, len(pairs)))
    for start in range(0, max(1, len(periods)), step):
        some = periods[start : start + step]
        looks = evidence_at(results, at_periods(pairs, some)).looks.filter(pl.col("period_id").is_in(some))
        yield looks.sort("period_id", descending=True, maintain_order=True).select(
            *(*PAIR, "period_id", "status", "signals", "observed", "observed_max", "expected", "doses"),
            *("^rate_ratio(_lower|_upper)?$", "probability", "p_value", "q_value", "score", "boundary"),
            *("current_p_value", "doubt"),
        )


def _about(results: Results, cut: list[str]) -> pl.DataFrame:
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


def _columns(headings: list[str]) -> pl.DataFrame:
    meanings = {"signals": "Whether the evidence stands at that period."}
    for table in (*_DESCRIBED, "pair_counts"):
        for column in TABLES[table].columns:
            meanings.setdefault(column.name.replace("period_id", "period"), column.description)
    meanings |= {
        "period": "Data is cumulative up to this period.",
        "status": "Of a decision; elsewhere, of the pairwise fit.",
    }
    rows = [(name, meanings[name].replace("`", "")) for name in dict.fromkeys(headings) if name in meanings]
    return pl.DataFrame(rows, ["column", "meaning"], orient="row")


def _fill(sheet: Any, first: pl.DataFrame, others: Iterable[pl.DataFrame], formats: dict[Any, Any]) -> bool:
    """Write the headings and the rows to a sheet. Returns whether all the rows fitted."""
    for place, column in enumerate(first):
        longest = max(map(len, column.drop_nulls().unique()), default=0) if column.dtype == pl.String else 10
        longest = 16 if column.dtype == pl.Datetime else longest
        sheet.set_column(
            place, place, min(max(longest, len(column.name) + 2) + 2, _WIDEST if first.width > 2 else 110)
        )
        sheet.write_string(0, place, column.name, formats["heading"])
    writers = [_writer(sheet, column, formats) for column in first]
    rows, line = chain.from_iterable(piece.iter_rows() for piece in chain([first], others)), 0
    for line, row in zip(range(1, MOST_ROWS + 1), rows, strict=False):
        for place, value in enumerate(row):
            if value is not None:
                writers[place](line, place, value)
    sheet.freeze_panes(1, 2 if "outcome" in first else 0)
    if first.width > 2:
        sheet.autofilter(0, 0, line, first.width - 1)
    return next(rows, None) is None


def _writer(sheet: Any, column: pl.Series, formats: dict[Any, Any]) -> Callable[[int, int, Any], None]:
    is_rounded = column.name.startswith(("rate_ratio", "excess", "score", "boundary"))
    style = formats["rounded" if is_rounded else float]

    def text(line: int, place: int, value: object) -> None:
        """XlsxWriter treats a string from `<r>` to `</r>` as raw XML. A trailing space prevents that."""
        words = str(value)
        sheet.write_string(line, place, f"{words} " if words.endswith("</r>") else words, formats[str])

    def number(line: int, place: int, value: float) -> None:
        if math.isfinite(value):
            sheet.write_number(line, place, value, style)
        else:
            text(line, place, value)

    if column.dtype == pl.Boolean:
        return lambda line, place, value: sheet.write_boolean(line, place, value, formats[float])
    if column.dtype == pl.Datetime:
        return lambda line, place, value: sheet.write_datetime(line, place, value, formats[datetime])
    return number if column.dtype.is_numeric() else text
