"""The report's section on the scan: its hypotheses, their branches and days, and how to monitor one."""

import polars as pl

from surveillance_platform.report import hypothesis_text as text
from surveillance_platform.report.figures.scan import branch_figure, day_figure
from surveillance_platform.report.number_text import P_VALUE, events_cell, listed, listed_rows, probability
from surveillance_platform.report.parts import Figure, Section, TextTable
from surveillance_platform.report.results import Results
from surveillance_platform.report.signal_text import review_text

_MOST_LISTED, _MOST_DRAWN = 200, 30


def scan_section(results: Results) -> Section:
    """It is empty unless the study has a scan."""
    if (scan := results.settings.scan) is None:
        return Section("Scan")
    rows, drawn = results.hypotheses, results.hypotheses.head(_MOST_DRAWN)
    basis = (
        "It corrects for the bias that the tree shows, so it cannot see a rise that most diagnoses share."
        if scan.calibrated
        else "It does not correct for bias, which alone can raise many alerts."
    )
    paragraphs = [
        "The scan tests every diagnosis and every branch of them, for harms that the study does not list. "
        f"{basis} An exposure with no effect has at most a {100 * results.settings.signal.alpha:g}% chance "
        "of any alert, over all branches and periods.",
        "An alert is a hypothesis, not a signal. Its excess is the largest of very many, and so overstates "
        "any real risk. Only other data can confirm it."
        if len(rows)
        else f"No branch has alerted, which rules nothing out. {_nearest(results)}",
    ]
    if ended := sorted({*results.named(_latest(results).filter(alpha=0))["exposure"]}):
        paragraphs.insert(
            0, f"The planned looks are over, so the scan can no longer alert for {listed(ended)}."
        )
    entries = [
        {
            "Exposure": row["exposure"],
            "Branch": row["outcome"],
            "Events": events_cell(row) + text.given_comparison(row),
            "Days": text.on_days(row).removeprefix(" on days "),
            "p": probability(row["p_value"], P_VALUE),
            "Data to": results.when(row["period_id"]) + text.in_comparison(row),
            "Review": review_text(row["review"]),
            "History": text.course(row, results),
        }
        for row in rows.head(_MOST_LISTED).to_dicts()
    ]
    lines = [
        {"Branch": row["outcome"], "Lines": text.monitoring_lines(row, results)}
        for row in drawn.unique("node_id", keep="first", maintain_order=True).to_dicts()
    ]
    joins = (
        "" if results.settings.records.design else " Counts are monitored code by code: up to ten are listed."
    )
    items: list[Figure | TextTable] = [
        TextTable("Hypotheses", pl.DataFrame(entries), is_plain=True, cut_from=(len(rows), "scan_alerts")),
        *([branch_figure(results, drawn), day_figure(results, drawn)] if len(rows) else []),
        TextTable(
            "To monitor one",
            pl.DataFrame(lines),
            f"Put these lines in study.toml, in place of its own outcomes under [monitor].{joins} The data "
            "that raised the alert will be tested again, so a signal on it confirms nothing.",
        ),
    ]
    return Section("Scan", paragraphs, items)


def _latest(results: Results) -> pl.DataFrame:
    return results["scan_alerts"].filter(pl.col("period_id") == pl.col("period_id").max().over("exposure_id"))


def _nearest(results: Results) -> str:
    if results["scan_alerts"].is_empty():
        return "There is nothing to scan yet: no event has fallen in the finished windows of a dose."
    rows = results.named(_latest(results).filter(pl.col("llr") > 0))
    rows = rows.with_columns(outcome=results.node_label()).sort("p_value", "exposure_order", "node_id")
    said = listed_rows(
        rows, lambda row: f"{row['outcome']} with {row['exposure']} ({text.p_text(row['p_value'])})", 3
    )
    return said and f"The nearest: {said}."
