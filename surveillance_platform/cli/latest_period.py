"""What `surveil run` prints when it is done: new signals first, then the latest period and any warnings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surveillance_platform.alerts.notifier import overdue_warning
from surveillance_platform.analysis.decisions.signals import (
    latest_fitted_period,
    new_signals,
    withdrawn_signals,
)
from surveillance_platform.cli import printable
from surveillance_platform.escapes import quoted
from surveillance_platform.report.answers import verdict
from surveillance_platform.report.cautions import cautions_on_results
from surveillance_platform.report.hypothesis_text import in_brief
from surveillance_platform.report.number_text import P_VALUE, POSTERIOR, count_texts, probability
from surveillance_platform.report.period_text import name_periods, period_warnings
from surveillance_platform.report.queries import open_published
from surveillance_platform.report.results import FAULTS, STANDING_TABLES, Results
from surveillance_platform.report.signal_text import (
    Finding,
    attention,
    correction,
    estimate,
    false_alarms,
    pair_name,
    review_state,
    summary,
    truth_lines,
)
from surveillance_platform.store.connection import Connection
from surveillance_platform.study.folder import salvage_study
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import CLOSING, NO_SIGNAL, NOT_JUDGED, SIGNAL

MOST_LINES, MOST_LISTED = 84, 24
WIDE_COLUMNS = 110


@dataclass(frozen=True)
class _List:
    """A list of `count` items, of which `lines` are the first. `rest` says where to find the others."""

    lines: Sequence[str]
    count: int
    rest: str
    style: str
    heading: str | None = None

    def cut(self, most: int) -> list[str]:
        lines = [*self.lines[:most]]
        lines += [self.rest.format(f"{self.count - len(lines):,}")] if self.count > len(lines) else []
        return [self.heading, *lines] if self.heading and lines else lines


def print_latest_period(folder: Path) -> None:
    """Print the published results, shortening the longest lists until all fits in `MOST_LINES`."""
    study, console = salvage_study(folder.resolve()), Console(highlight=False)
    if not console.is_terminal:
        console.width = 400
    is_narrow = console.width < WIDE_COLUMNS
    with open_published(folder, STANDING_TABLES) as results:
        notes = _notes(results.connection, results.dates)
        general = cautions_on_results(results)
    warnings = [*overdue_warning(study), *period_warnings(results["periods"]), *general]
    pairs = results.findings.sort(pl.col("review").is_in(CLOSING).fill_null(False), maintain_order=True)
    pairs = pairs.head(MOST_LISTED)
    signals, issues = list(_signal_lists(results)), _issues(results["input_issues"])
    headline, truth = f"{study.name}: {verdict(results).text}", truth_lines(results)

    def blocks(most: int) -> list[tuple[list[str] | Table, str]]:
        table: list[tuple[list[str] | Table, str]] = [
            (_latest_table(results, pairs[:most], is_narrow), ""),
            (_caption(results, len(pairs[:most])).split("\n"), "dim"),
        ]
        return [
            *((each.cut(most), each.style) for each in signals),
            ([headline], "bold"),
            ([f"Analysis: {line}" for line in results.analyses], ""),
            *(table if len(pairs) else []),
            ([f"Warning: {warning}" for warning in [*warnings, *notes.cut(most)]], notes.style),
            (issues.cut(most), issues.style),
            (truth, "cyan"),
        ]

    def height(block: list[str] | Table) -> int:
        return 2 + block.row_count * (1 + is_narrow) if isinstance(block, Table) else len(block) + bool(block)

    next_steps = _next_steps(results, folder)
    room = MOST_LINES - len(next_steps.splitlines())
    fitting = (most for most in range(MOST_LISTED, 1, -1) if sum(height(b) for b, _ in blocks(most)) <= room)
    for block, style in blocks(next(fitting, 1)):
        if isinstance(block, Table):
            console.print(block)
        elif block:
            console.print(Text(printable("\n".join([*block, ""])), style), soft_wrap=True)
    console.print(Text(printable(next_steps)), soft_wrap=True)


def _signal_lists(results: Results) -> Iterator[_List]:
    history = results.history
    found = results.signalled.join(results.closed, on=PAIR, how="anti", maintain_order="left")
    new = new_signals(results["signals"], history, latest_fitted_period(results["periods"]))
    raised = found.join(new, on=PAIR, how="semi", maintain_order="left")
    waiting = found.filter("awaits_review").join(new, on=PAIR, how="anti", maintain_order="left")

    def withdrawal(row: Finding) -> str:
        return "; ".join(
            filter(None, [f"had signalled at {results.when(row['first_period_id'])}", row["cause"]])
        )

    def decision(row: Finding) -> str:
        return f"{row['review']}; {review_state(row, results)}"

    signal = partial(summary, results=results)
    lists: list[tuple[str, pl.DataFrame, Callable[[Finding], str], str, str]] = [
        ("New signals:", raised, signal, "pair_findings", "bold red"),
        ("Earlier signals that await review:", waiting, signal, "pair_findings", "red"),
        (
            "Hypotheses from the scan:",
            results.hypotheses.filter("is_open"),
            in_brief,
            "scan_alerts",
            "yellow",
        ),
        ("In need of attention:", results.in_doubt, attention, "needs_attention", "yellow"),
        ("Under review:", results.under_review, decision, "signal_reviews", ""),
        (
            "Signals withdrawn by changed input or settings:",
            results.named(withdrawn_signals(history)),
            withdrawal,
            "signal_history",
            "",
        ),
    ]
    for heading, rows, remark, table, style in lists:
        lines = [f"  {pair_name(row)}: {remark(row)}" for row in rows.head(MOST_LISTED).to_dicts()]
        yield _List(lines, len(rows), f"  And {{}} more, in the table {table}.", style, heading)


def _latest_table(results: Results, pairs: pl.DataFrame, is_narrow: bool) -> Table:
    """Names wrap, and numbers never do. A narrow terminal gets two lines for each pair."""
    chance = "p" if results.settings.tested else "Pr"
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    names = ("Pair",) if is_narrow else ("Exposure", "Outcome", "Period")
    for heading in (*names, "Events", "RR", chance, "Note"):
        table.add_column(heading, overflow="fold", no_wrap=heading in ("Period", "Events", "RR", chance))
    for row in pairs.to_dicts():
        exposure = row["exposure"] + (f" ({row['analysis']})" if row["analysis"] else "")
        pair = [exposure, row["outcome"], results.when(row["period_id"], bare=True)]
        if is_narrow:
            pair = [f"{row['outcome']}\n {exposure}, {results.when(row['period_id'])}"]
        ratio = interval.compact if (interval := estimate(row)) else "no estimate"
        cells = [*pair, count_texts(row)[0], ratio, _chance(row, results), _note(row)]
        is_open = row["finding"] == SIGNAL and row["review"] not in CLOSING
        table.add_row(*(Text(printable(cell)) for cell in cells), style="bold" if is_open else "")
    return table


def _chance(row: Finding, results: Results) -> str:
    column, precision = (
        ("current_p_value", P_VALUE) if results.settings.tested else ("probability", POSTERIOR)
    )
    return "" if row[column] is None else probability(row[column], precision)


def _note(row: Finding) -> str:
    finding = {SIGNAL: "SIGNAL", NO_SIGNAL: "", NOT_JUDGED: FAULTS.get(row["status"], "").lower()}
    notes = [
        row["review"] if row["review"] in CLOSING else finding.get(row["finding"], row["finding"]),
        "bias assumed" if row["bias_assumed"] else "",
    ]
    return "; ".join(filter(None, notes)).replace("_", " ")


def _caption(results: Results, count: int) -> str:
    signal, pairs = results.settings.signal, len(results.findings)
    shown = f"\nThese are the {count} most pressing of {pairs:,} pairs." if pairs > count else ""
    rule = f" Pr: Pr(RR > {signal.min_rate_ratio:g}); a signal is over {signal.threshold:g}."
    if results.settings.tested:
        test = "the calibrated test" if results.settings.corrected else "MaxSPRT's test"
        rule = (
            f"\np: {test} of RR > {signal.min_rate_ratio:g}, allowing for the repeated testing; a signal is "
            f"at most {signal.alpha:g}.\n{false_alarms(results)}"
        ).rstrip()
    return f"\nRR: rate ratio, {correction(results)}, with its 95% interval.{rule}{shown}"


def _notes(connection: Connection, labels: Mapping[int, str]) -> _List:
    """The notes of the current fits, such as a lowered rank. Each is listed once, with its periods."""
    noted = """
        SELECT period_id, notes FROM fits
        SEMI JOIN (SELECT period_id, fingerprint AS input_hash FROM meta.steps) USING (period_id, input_hash)
        WHERE notes <> '' ORDER BY fit_id
    """
    periods: dict[str, set[int]] = {}
    for period, notes in connection.execute(noted).fetchall():
        for note in notes.splitlines():
            periods.setdefault(note.removeprefix(f"Period {period}: "), set()).add(period)
    named = {note: name_periods(sorted(found), labels) for note, found in periods.items()}
    lines = [f"{when[0].upper()}{when[1:]}: {note}" for note, when in named.items()]
    return _List(lines, len(lines), "The table fits has {} more notes.", "yellow")


def _issues(issues: pl.DataFrame) -> _List:
    worst_first = issues.sort(pl.col("severity") == "info", pl.col("severity"), maintain_order=True)
    place = pl.concat_str("file", pl.format("row {}", "row"), separator=", ", ignore_nulls=True)
    line = pl.format("Input, {}: {}: {}", pl.col("severity").str.replace("_", " "), place, "message")
    lines = worst_first.head(MOST_LISTED).select(line).to_series().to_list()
    return _List(lines, len(issues), "The table input_issues has {} more.", "yellow")


def _next_steps(results: Results, folder: Path) -> str:
    is_due = any(rows["awaits_review"].any() for rows in (results.findings, results.hypotheses))
    review = f"Review: surveil review {quoted(folder)}\n" if is_due else ""
    return (
        f"{review}Report: {folder / 'report.html'}\n"
        f"Tables: {folder / 'results.duckdb'}\n"
        f'        surveil sql {quoted(folder)} "FROM overview"'
    )
