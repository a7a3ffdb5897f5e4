"""The cells of the tables of findings, and the table of one pair's analyses side by side."""

import math
from collections.abc import Callable, Iterable, Mapping

import polars as pl

from surveillance_platform.escapes import one_line
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.number_text import amount, counted, events_cell
from surveillance_platform.report.parts import TextTable
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import Finding
from surveillance_platform.tables.findings import SIGNAL

Cells = Mapping[str, Callable[[Finding], str | None]]
"""By heading, the function that makes a column's text."""


def in_cells(rows: Iterable[Finding], cells: Cells) -> pl.DataFrame:
    texts = [[cell(row) for cell in cells.values()] for row in rows]
    return pl.DataFrame(texts, dict.fromkeys(cells, pl.String), orient="row")


def analyses_table(row: Finding, results: Results) -> TextTable:
    """It has no rows unless the pair has several analyses."""
    cells: Cells = {
        "Analysis": analysis,
        "Finding": finding,
        **evidence_cells(results),
        "Excess cases": lambda each: excess(each) if each["finding"] == SIGNAL else None,
    }
    caption = "They share their events, so the counts do not add up. Each p allows for there being several."
    return TextTable("Its analyses", in_cells(text.side_by_side(row, results), cells), caption, is_plain=True)


def finding(row: Finding) -> str:
    return f"{text.finding_text(row).capitalize()}\n{row['doubt'] or ''}".strip()


def evidence_cells(results: Results) -> Cells:
    def strength(row: Finding) -> str | None:
        number = text.evidence(row, results, is_short=True)
        return "\n".join(filter(None, [(row["strength"] or "").capitalize(), number]))

    return {"Rate ratio": _ratio, "Evidence": strength, "Events": events_cell}


def analysis(row: Finding) -> str | None:
    count = row.get("n_analyses") or 0
    return row["analysis"] and one_line(row["analysis"]) + (f"\none of {count}" if count > 1 else "")


def _ratio(row: Finding) -> str:
    basis = "; bias assumed" if row["bias_assumed"] else ""
    interval = text.estimate(row)
    return (f"{interval.point}\n({interval.range})" if interval else "no estimate") + basis


def excess(row: Finding) -> str | None:
    cases, rate = text.estimate(row, "excess_cases"), row["excess_per_100k_doses"]
    if cases is None:
        return None
    return str(cases) if rate is None else f"{cases}\n{amount(rate)} per 100,000 doses"


def first_signal(row: Finding, results: Results) -> str:
    below = row["periods_below"]
    lapse = f"below the threshold at {counted(below, 'later period')}" if below else ""
    small = "; ".join(filter(None, [text.raised(row, results), lapse]))
    return f"{results.when(row['first_period_id'])}\n{small}".strip()


def ruled_out(row: Finding) -> str:
    if row.get("n_analyses", 0) < 2:
        return _limit(row["ruled_out"])
    return f"{_limit(row['ruled_out'])}\nIn every analysis: {_limit(row['ruled_out_in_all']).lower()}"


def _limit(limit: float | None) -> str:
    """The bound is rounded up, so that it never rules out more than the data do."""
    if limit is None:
        return "Nothing yet"
    if limit <= 1:
        return "Any rise"
    step = 0.1 if limit < 10 else 10 ** math.floor(math.log10(limit) - 1)
    return f"A rate ratio over {math.ceil(limit / step) * step:,.10g}"
