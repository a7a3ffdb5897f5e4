"""What `surveil run` prints when it is done: new signals first, then the latest period and any warnings."""

import json
import re
from collections.abc import Iterator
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
from surveillance_platform.report.answers import verdict
from surveillance_platform.report.cautions import cautions
from surveillance_platform.report.pair_text import chance_text, ratio_text
from surveillance_platform.report.period_text import name_periods, period_warnings
from surveillance_platform.report.results import FAULTS, MODELS, PAIR, Results
from surveillance_platform.report.sequential import false_alarms
from surveillance_platform.report.signal_text import summary, truth_lines
from surveillance_platform.study.folder import salvage_study
from surveillance_platform.tables import TABLES
from surveillance_platform.warehouse import open_results, published_settings
from surveillance_platform.warehouse.connection import Connection, select

MOST_PAIRS = 24
MOST_ISSUES = 20
WIDE_COLUMNS = 110

# The report's cautions on the input and on a lowered rank, which have lines of their own here.
_SAID_IN_FULL = re.compile("record below|was lowered")
_READ = (
    *("exposure_names", "outcome_names", "input_issues", "periods", "monitored_set"),
    *("comparisons", "pair_estimates"),
    *("bias_posterior", "control_influence", "factor_posterior", "pairwise_posterior"),
    *("systematic_error", "sequential_tests", "signals", "needs_attention", "signal_history"),
    *("pair_findings", "true_effects"),
)


def print_latest_period(folder: Path) -> None:
    """From the published results alone."""
    study = salvage_study(folder.resolve())
    with open_results(folder) as connection:
        settings = published_settings(connection)
        names = (*_READ, "effect_quantiles") if settings.signal.min_rate_ratio != 1 else _READ
        results = Results({name: select(connection, TABLES[name]) for name in names}, settings)
        notes = _notes(connection)
    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 400

    def show(lines: list[str], style: str = "") -> None:
        for line in [*lines, ""] if lines else []:
            console.print(Text(printable(line), style), soft_wrap=True)

    for lines, style in _signal_lists(results):
        show(lines, style)
    show([f"{study.name}: {verdict(results).text}"], "bold")
    show([f"Analysis: {line}" for line in results.analyses])
    if not results.posterior.is_empty():
        console.print(_latest_table(results, console.width < WIDE_COLUMNS))
        show([_caption(results)], "dim")
    general = [caution for caution in cautions(results) if not _SAID_IN_FULL.search(caution)]
    late = overdue_warning(study)
    warnings = [*late, *period_warnings(results["periods"]), *general, *notes]
    show([f"Warning: {warning}" for warning in warnings], "yellow")
    show(_issues(results["input_issues"]), "yellow")
    show(truth_lines(results), "cyan")
    console.print(Text(printable(_whereabouts(results, folder))), soft_wrap=True)


def _signal_lists(results: Results) -> Iterator[tuple[list[str], str]]:
    history = results["signal_history"]
    new = new_signals(results["signals"], history, latest_fitted_period(results["periods"]))
    remarks = pl.Series([summary(row, results) for row in results.signalled.to_dicts()], dtype=pl.String)
    found = results.signalled.select(*PAIR, "awaits_review", remark=remarks)
    raised = found.join(new, on=PAIR, how="semi", maintain_order="left")
    waiting = found.filter("awaits_review").join(new, on=PAIR, how="anti", maintain_order="left")
    lists = [
        ("New signals:", raised, pl.col("remark"), "bold red"),
        ("Earlier signals that await review:", waiting, pl.col("remark"), "red"),
        (
            "Above the threshold but barred from signalling, so in need of attention:",
            results["needs_attention"].filter("active"),
            pl.col("status").replace(FAULTS).str.to_lowercase(),
            "yellow",
        ),
        (
            "Signals withdrawn by changed input or settings:",
            withdrawn_signals(history),
            pl.concat_str(
                pl.format("had signalled at {}", results.dated("first_period_id")),
                "cause",
                separator="; ",
                ignore_nulls=True,
            ),
            "",
        ),
    ]
    for heading, rows, remark, style in lists:
        if not rows.is_empty():
            lines = results.named(rows).select(pl.format("  {} with {}: {}", "outcome", "exposure", remark))
            yield [heading, *lines.to_series()], style


def _latest_table(results: Results, is_narrow: bool) -> Table:
    """Names wrap, and numbers never do. A narrow terminal gets two lines for each pair."""
    evidence = ("p", "q") if results.settings.calibrated else ("Pr", "Pr")
    numbers = ("Factor RR", evidence[0], "Pairwise RR", evidence[1])
    order = (0, 2, 1, 3) if results.settings.calibrated else range(4)
    wide = ("Exposure", "Outcome", "Period", *(numbers[place] for place in order), "Note")
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in ("Pair", "Factor RR", "Pairwise RR", "Note") if is_narrow else wide:
        table.add_column(heading, overflow="fold", no_wrap=heading in (*numbers, "Period"))
    for exposure, outcome, period, *values, note in _highest_pairs(results):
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
    rows = pl.concat(
        results.with_signal_probability(results.latest_by_pair.filter(model=model), model) for model in MODELS
    )
    tests = results["sequential_tests"].select("period_id", *PAIR, "p_value", "q_value")
    rows = rows.join(tests, on=["period_id", *PAIR], how="left")
    strongest = [
        *(["p_value"] if results.settings.calibrated else []),
        -pl.col("probability").max().over(PAIR),
    ]
    rows = rows.sort([*strongest, "exposure_order", "outcome_order", "model"], nulls_last=True)
    active = results["signals"].filter("active").select(*PAIR, "models_disagree").rows()
    remarks = {(e, o): "SIGNAL; models disagree" if differ else "SIGNAL" for e, o, differ in active}
    for pair, both in rows.head(len(MODELS) * MOST_PAIRS).group_by(PAIR, maintain_order=True):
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


def _caption(results: Results) -> str:
    signal, pairs = results.settings.signal, results.posterior.n_unique(PAIR)
    shown = f"\nThese are the {MOST_PAIRS} highest of {pairs:,} pairs." if pairs > MOST_PAIRS else ""
    rule = f" Pr: Pr(RR > {signal.min_rate_ratio:g}); a signal is over {signal.threshold:g}."
    if results.settings.calibrated:
        rule = (
            f"\np: the calibrated test of RR > {signal.min_rate_ratio:g}, over all periods; a signal is "
            f"at most {signal.alpha:g}. q: p adjusted for all pairs.\n{false_alarms(results)}"
        ).rstrip()
    return f"\nRR: rate ratio, corrected for bias, with its 95% interval.{rule}{shown}"


def _notes(connection: Connection) -> list[str]:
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
    return [f"{name_periods(sorted(found)).capitalize()}: {note}" for note, found in periods.items()]


def _issues(issues: pl.DataFrame) -> list[str]:
    worst_first = issues.sort(pl.col("severity") == "info", pl.col("severity"), maintain_order=True)
    place = pl.concat_str("file", pl.format("row {}", "row"), separator=", ", ignore_nulls=True)
    line = pl.format("Input, {}: {}: {}", pl.col("severity").str.replace("_", " "), place, "message")
    lines = worst_first.head(MOST_ISSUES).select(line).to_series().to_list()
    more = issues.height - MOST_ISSUES
    return [*lines, f"The table input_issues has {more:,} more."] if more > 0 else lines


def _whereabouts(results: Results, folder: Path) -> str:
    review = f"Review: surveil review {quoted(folder)}\n" if results.findings["awaits_review"].any() else ""
    return (
        f"{review}Report: {folder / 'report.html'}\n"
        f"Tables: {folder / 'results.duckdb'}\n"
        f'        surveil sql {quoted(folder)} "FROM overview"'
    )
