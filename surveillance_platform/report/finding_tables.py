"""The committee's tables: the signals, the pairs that need attention, and every other pair."""

from dataclasses import replace

import polars as pl

from surveillance_platform.analysis.decisions.signals import withdrawn_signals
from surveillance_platform.escapes import one_line
from surveillance_platform.inputs.issues import shortened
from surveillance_platform.report import signal_text as text
from surveillance_platform.report.answers import newly_raised
from surveillance_platform.report.briefs import briefed
from surveillance_platform.report.excerpt import MOST_BRIEFS
from surveillance_platform.report.finding_cells import (
    Cells,
    analysis,
    evidence_cells,
    excess,
    finding,
    first_signal,
    in_cells,
    ruled_out,
)
from surveillance_platform.report.number_text import ratio_from_log
from surveillance_platform.report.parts import MOST_ROWS, Section, TextTable
from surveillance_platform.report.results import FAULTS, Results
from surveillance_platform.report.signal_text import Finding, describe_rule
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import (
    ATTENTION,
    BORDERLINE,
    CLOSING,
    FADED,
    NO_SIGNAL,
    NOT_JUDGED,
    SIGNAL,
)


def signal_section(results: Results) -> Section:
    rows = (
        results.whole.signalled.join(
            newly_raised(results).select(*PAIR, is_new=True), on=PAIR, how="left", maintain_order="left"
        )
        .join(briefed(results).select(*PAIR, "anchor"), on=PAIR, how="left", maintain_order="left")
        .sort(pl.col("is_new").is_null(), maintain_order=True)
    )
    cells: Cells = {
        "Note": lambda row: "New" if row["is_new"] else None,
        **evidence_cells(results),
        "Excess cases": excess,
        "First signal": lambda row: first_signal(row, results),
        "Review": lambda row: text.review_text(row["review"]),
    }
    capped = f" The {MOST_BRIEFS} strongest signals have a brief." if len(rows) > MOST_BRIEFS else ""
    withdrawn, is_closed = _withdrawn(results), pl.col("review").is_in(CLOSING).fill_null(False)
    reviewed = results.whole.under_review.filter(pl.col("finding").ne_missing(SIGNAL))
    others = rows.filter(~is_closed).join(reviewed, on=PAIR, how="anti", maintain_order="left")

    def linked(pairs: pl.DataFrame) -> pl.DataFrame:
        return pairs.join(rows.select(*PAIR, "anchor"), on=PAIR, how="left", maintain_order="left")

    return Section(
        "Signals",
        items=[
            *(_summaries(results.whole) if results.is_partial else []),
            _table(
                results,
                "Active signals",
                others.filter(finding=SIGNAL),
                cells,
                f"{_ratios(results)} New: first recorded since the study's latest period landed.{capped}",
            ),
            _table(
                results,
                "Pairs that need attention",
                linked(results.whole.findings.drop_nulls("doubt")),
                {"Note": text.attention, **evidence_cells(results), "Review": cells["Review"]},
                "Check each one's data or design; the record lists any suspect rows. If it is right, "
                "say so in a review that closes it.",
            ),
            _table(
                results.whole,
                "Other signals under review",
                linked(reviewed),
                {
                    "Note": lambda row: text.review_state(row, results).capitalize(),
                    "Decision": _decision,
                    **evidence_cells(results),
                },
                "Each stays here until a review closes it, whatever else changes.",
            ),
            _table(
                results,
                "Earlier signals",
                others.filter(finding=FADED),
                {**cells, "Ruled out": ruled_out},
                "These signalled at an earlier period. The evidence no longer stands at their latest.",
            ),
            _table(
                results,
                "Signals closed by review",
                rows.filter(is_closed),
                {heading: cell for heading, cell in cells.items() if heading not in ("Note", "Excess cases")},
                "Each comes back for review if its evidence grows.",
            ),
            TextTable(
                "Withdrawn signals",
                withdrawn.head(MOST_ROWS),
                "Raised once, then undone.",
                is_plain=True,
                cut_from=(len(withdrawn), "signal_history"),
            ),
        ],
    )


def other_pairs(results: Results) -> Section:
    rows, cells = results.whole.findings, {**evidence_cells(results), "Ruled out": ruled_out}
    rows = rows.sort("exposure_order", "outcome_order")
    return Section(
        "Other pairs",
        [describe_rule(results)],
        [
            _table(
                results,
                "Borderline pairs",
                rows.filter(finding=BORDERLINE),
                cells,
                "No signal, but the evidence is near the threshold, or the interval lies above it.",
            ),
            _table(
                results,
                "Pairs that could not be judged",
                rows.filter(finding=NOT_JUDGED),
                {"Note": lambda row: FAULTS.get(row["status"]), "Events": cells["Events"]},
                "These could not have signalled, so nothing is ruled out.",
            ),
            _table(
                results,
                "Pairs with no signal",
                rows.filter(finding=NO_SIGNAL),
                {heading: cell for heading, cell in cells.items() if heading != "Evidence"},
                f"{_ratios(results)} Ruled out: with 97.5% confidence over all the periods together, so it "
                "can lie past the interval. A smaller risk may still exist.",
            ),
            replace(
                _table(
                    results,
                    "Every analysis of every pair",
                    results.named(results.analysed.drop_nulls("analysis")).sort(
                        "exposure_order", "outcome_order", maintain_order=True
                    ),
                    {"Finding": finding, **cells},
                    "The tables above show one analysis of each pair: the most urgent, or else the one that "
                    "rules out most. Analyses share their events, so their counts do not add up.",
                ),
                folded=True,
            ),
        ],
    )


def _summaries(results: Results) -> list[TextTable]:
    """The number of pairs with each finding, by exposure and by outcome, for a study too large to list."""
    kinds = {
        "Active signals": SIGNAL,
        "Earlier signals": FADED,
        "Need attention": ATTENTION,
        "Borderline": BORDERLINE,
        "Not judged": NOT_JUDGED,
        "No signal": NO_SIGNAL,
    }
    counts = {heading: (pl.col("finding") == kind).sum() for heading, kind in kinds.items()}
    counts["Await review"] = pl.col("awaits_review").sum()
    tables = []
    for kind in ("exposure", "outcome"):
        rows = results.findings.group_by(pl.col(kind).alias(kind.title()), f"{kind}_order").agg(**counts)
        rows = rows.sort("Active signals", f"{kind}_order", descending=[True, False]).drop(f"{kind}_order")
        caption = "Numbers of pairs, over the whole study. Those with the most active signals come first."
        tables.append(
            TextTable(
                f"All pairs, by {kind}",
                rows.head(MOST_ROWS),
                caption,
                folded=True,
                cut_from=(len(rows), "pair_findings"),
            )
        )
    return tables


def _table(results: Results, title: str, rows: pl.DataFrame, cells: Cells, caption: str) -> TextTable:
    """A table of those `rows` that are in the report's excerpt. `cells` makes each column's text."""
    count = len(rows)
    if results.is_partial:
        rows = rows.join(results.findings, on=PAIR, how="semi", maintain_order="left")
    rows = rows.join(
        results["true_effects"].select(*PAIR, "theta"), on=PAIR, how="left", maintain_order="left"
    )
    last = max(results.periods, default=None)
    cells = {
        "Exposure": lambda row: row["exposure"],
        "Outcome": lambda row: row["outcome"],
        "Analysis": analysis,
        **cells,
        "Data to": lambda row: (
            results.when(row["period_id"]) if row["period_id"] not in (last, None) else None
        ),
        "True RR": lambda row: None if row["theta"] is None else ratio_from_log(row["theta"]),
    }
    frame = in_cells(rows.iter_rows(named=True), cells)
    anchors = rows["anchor"].to_list() if "anchor" in rows else []
    return TextTable(title, frame, caption, is_plain=True, anchors=anchors, cut_from=(count, "pair_findings"))


def _ratios(results: Results) -> str:
    return f"Rate ratios are {text.correction(results)}, with 95% intervals."


def _decision(row: Finding) -> str:
    note = shortened(one_line(row["note"]), 160)
    return f"{text.review_text(row['review'])}, {row['recorded_at']:%Y-%m-%d}\n{note}"


def _withdrawn(results: Results) -> pl.DataFrame:
    events = results.named(withdrawn_signals(results.history)).sort("event_id", descending=True)
    return events.select(
        pl.col("exposure").alias("Exposure"),
        pl.col("outcome").alias("Outcome"),
        results.dated("first_period_id").alias("First signal"),
        pl.col("recorded_at").dt.strftime("%Y-%m-%d %H:%M UTC").alias("Withdrawn"),
        pl.col("cause").fill_null("Changed input or settings").alias("Cause"),
    )
