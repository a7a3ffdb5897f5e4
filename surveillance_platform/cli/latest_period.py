"""What `surveil run` prints when it is done: new signals first, then the latest period and any warnings."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from surveillance_platform.analysis.decisions.signals import (
    latest_fitted_period,
    new_signals,
    withdrawn_signals,
)
from surveillance_platform.cli import printable
from surveillance_platform.quoting import quoted
from surveillance_platform.refresh.attending import overdue_warning
from surveillance_platform.refresh.published import open_published
from surveillance_platform.report.answers import verdict
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.excerpt import evidence_at
from surveillance_platform.report.pair_text import chance_text, ratio_text
from surveillance_platform.report.period_text import name_periods, period_warnings
from surveillance_platform.report.results import FAULTS, LOOK, MODELS, PAIR, STANDING_TABLES, Results
from surveillance_platform.report.sequential import false_alarms
from surveillance_platform.report.signal_text import Finding, pair_name, summary, truth_lines
from surveillance_platform.study.folder import salvage_study
from surveillance_platform.warehouse.connection import Connection

MOST_LINES, MOST_LISTED = 84, 24
WIDE_COLUMNS = 110

# The report's cautions on the input and on a lowered rank, which have lines of their own here.
_SAID_IN_FULL = re.compile("record below|was lowered")


@dataclass(frozen=True)
class _List:
    """The first of `count` lines. `rest` says where the others are."""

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
    """From the published results alone. The longest lists give way until all fits in `MOST_LINES`."""
    study, console = salvage_study(folder.resolve()), Console(highlight=False)
    if not console.is_terminal:
        console.width = 400
    is_narrow = console.width < WIDE_COLUMNS
    with open_published(folder, STANDING_TABLES) as results:
        pairs, notes = list(_highest_pairs(results)), _notes(results.connection)
        general = [caution for caution in cautions(results) if not _SAID_IN_FULL.search(caution)]
    warnings = [*overdue_warning(study), *period_warnings(results["periods"]), *general]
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
            *(table if pairs else []),
            ([f"Warning: {warning}" for warning in [*warnings, *notes.cut(most)]], notes.style),
            (issues.cut(most), issues.style),
            (truth, "cyan"),
        ]

    def height(block: list[str] | Table) -> int:
        return 2 + block.row_count * (1 + is_narrow) if isinstance(block, Table) else len(block) + bool(block)

    whereabouts = _whereabouts(results, folder)
    room = MOST_LINES - len(whereabouts.splitlines())
    fitting = (most for most in range(MOST_LISTED, 1, -1) if sum(height(b) for b, _ in blocks(most)) <= room)
    for block, style in blocks(next(fitting, 1)):
        if isinstance(block, Table):
            console.print(block)
        elif block:
            console.print(Text(printable("\n".join([*block, ""])), style), soft_wrap=True)
    console.print(Text(printable(whereabouts)), soft_wrap=True)


def _signal_lists(results: Results) -> Iterator[_List]:
    history, found = results["signal_history"], results.signalled
    new = new_signals(results["signals"], history, latest_fitted_period(results["periods"]))
    raised = found.join(new, on=PAIR, how="semi", maintain_order="left")
    waiting = found.filter("awaits_review").join(new, on=PAIR, how="anti", maintain_order="left")

    def withdrawal(row: Finding) -> str:
        return "; ".join(
            filter(None, [f"had signalled at {results.when(row['first_period_id'])}", row["cause"]])
        )

    signal = partial(summary, results=results)
    lists: list[tuple[str, pl.DataFrame, Callable[[Finding], str], str, str]] = [
        ("New signals:", raised, signal, "pair_findings", "bold red"),
        ("Earlier signals that await review:", waiting, signal, "pair_findings", "red"),
        (
            "Above the threshold but barred from signalling, so in need of attention:",
            results.named(results["needs_attention"].filter("active")),
            lambda row: FAULTS.get(row["status"], str(row["status"])).lower(),
            "needs_attention",
            "yellow",
        ),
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


def _latest_table(results: Results, pairs: list[list[Any]], is_narrow: bool) -> Table:
    """Names wrap, and numbers never do. A narrow terminal gets two lines for each pair."""
    evidence = ("p", "q") if results.settings.calibrated else ("Pr", "Pr")
    numbers = ("Factor RR", evidence[0], "Pairwise RR", evidence[1])
    order = (0, 2, 1, 3) if results.settings.calibrated else range(4)
    wide = ("Exposure", "Outcome", "Period", *(numbers[place] for place in order), "Note")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Pair", "Factor RR", "Pairwise RR", "Note") if is_narrow else wide:
        table.add_column(heading, overflow="fold", no_wrap=heading in (*numbers, "Period"))
    for exposure, outcome, period, *values, note in pairs:
        cells = [
            exposure,
            outcome,
            results.when(period, bare=True),
            *(values[place] for place in order),
            note,
        ]
        if is_narrow:
            models = [f"{values[at]}\n{values[at + 1] and numbers[at + 1]} {values[at + 1]}" for at in (0, 2)]
            cells = [f"{outcome}\n {exposure}, {results.when(period)}", *models, note]
        table.add_row(*(Text(printable(cell)) for cell in cells), style="bold" if "SIGNAL" in note else "")
    return table


def _highest_pairs(results: Results) -> Iterator[list[Any]]:
    """The cells of the pairs with the strongest evidence, each at its own latest period."""
    strongest = [*(["p_value"] if results.settings.calibrated else []), -pl.col("probability")]
    ranked = results.findings.select(*LOOK, "p_value", "probability", "rate_ratio_lower")
    top = ranked.sort([*strongest, -pl.col("rate_ratio_lower")], nulls_last=True, maintain_order=True)
    top = top.head(MOST_LISTED).select(LOOK)
    own = evidence_at(results, top)
    rows = pl.concat(
        own.with_signal_probability(own.posterior.filter(model=model), model) for model in MODELS
    )
    rows = top.join(rows, on=LOOK, maintain_order="left_right").join(
        own["sequential_tests"].select(*LOOK, "p_value", "q_value"),
        on=LOOK,
        how="left",
        maintain_order="left",
    )
    active = (
        results["signals"].filter("active").join(top, on=PAIR, how="semi")[*PAIR, "models_disagree"].rows()
    )
    remarks = {(e, o): "SIGNAL; models disagree" if differ else "SIGNAL" for e, o, differ in active}
    for pair, both in rows.group_by(PAIR, maintain_order=True):
        faults = [FAULTS[status].lower() for status in both["status"].unique().sort() if status != "ok"]
        values = [cell for row in both.to_dicts() for cell in _estimate(row)]
        if results.settings.calibrated:
            values[1::2] = [
                "" if both[name][0] is None else chance_text(both[name][0]) for name in ("p_value", "q_value")
            ]
        yield [
            *both.select("exposure", "outcome", "period_id").row(0),
            *values,
            "; ".join([remarks[pair], *faults] if pair in remarks else faults),
        ]


def _estimate(row: dict) -> tuple[str, str]:
    if row["theta_median"] is None:
        return "not corrected", ""
    median, lower, upper = (ratio_text(row[f"theta_{end}"]) for end in ("median", "lower", "upper"))
    probability = row["probability"]
    return f"{median} ({lower}-{upper})", ">0.999" if probability > 0.999 else f"{probability:.3f}"


def _caption(results: Results, count: int) -> str:
    signal, pairs = results.settings.signal, len(results.findings)
    shown = f"\nThese are the {count} highest of {pairs:,} pairs." if pairs > count else ""
    rule = f" Pr: Pr(RR > {signal.min_rate_ratio:g}); a signal is over {signal.threshold:g}."
    if results.settings.calibrated:
        rule = (
            f"\np: the calibrated test of RR > {signal.min_rate_ratio:g}, over all periods; a signal is "
            f"at most {signal.alpha:g}. q: p adjusted for all pairs.\n{false_alarms(results)}"
        ).rstrip()
    return f"\nRR: rate ratio, corrected for bias, with its 95% interval.{rule}{shown}"


def _notes(connection: Connection) -> _List:
    """What the fits behind the stored results had to change, each said once."""
    noted = """
        SELECT period_id, notes, input_hash, fingerprints FROM fits JOIN meta.entries USING (asset, period_id)
        WHERE notes <> '' ORDER BY fit_id
    """
    periods: dict[str, set[int]] = {}
    for period, notes, input_hash, fingerprints in connection.execute(noted).fetchall():
        if input_hash in json.loads(fingerprints).values():
            for note in notes.splitlines():
                periods.setdefault(note.removeprefix(f"Period {period}: "), set()).add(period)
    lines = [f"{name_periods(sorted(found)).capitalize()}: {note}" for note, found in periods.items()]
    return _List(lines, len(lines), "The table fits has {} more notes.", "yellow")


def _issues(issues: pl.DataFrame) -> _List:
    worst_first = issues.sort(pl.col("severity") == "info", pl.col("severity"), maintain_order=True)
    place = pl.concat_str("file", pl.format("row {}", "row"), separator=", ", ignore_nulls=True)
    line = pl.format("Input, {}: {}: {}", pl.col("severity").str.replace("_", " "), place, "message")
    lines = worst_first.head(MOST_LISTED).select(line).to_series().to_list()
    return _List(lines, len(issues), "The table input_issues has {} more.", "yellow")


def _whereabouts(results: Results, folder: Path) -> str:
    review = f"Review: surveil review {quoted(folder)}\n" if results.findings["awaits_review"].any() else ""
    return (
        f"{review}Report: {folder / 'report.html'}\n"
        f"Tables: {folder / 'results.duckdb'}\n"
        f'        surveil sql {quoted(folder)} "FROM overview"'
    )
