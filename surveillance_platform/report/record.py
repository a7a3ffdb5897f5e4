"""The end of the report: what was decided and read, with which settings, and how well each fit went."""

import polars as pl

from surveillance_platform.analysis.decisions.changes import describe_change, written_keys
from surveillance_platform.report.parts import MOST_ROWS, Section, TextTable
from surveillance_platform.report.results import FITS, Results

_WHEN = pl.col("recorded_at").dt.strftime("%Y-%m-%d %H:%M UTC")
# These settings change no result, so the record leaves them out.
_OPERATIONAL = {"name", "description", "schedule", "compute"}


def record(results: Results) -> Section:
    issues = results["input_issues"].sort(
        pl.col("severity").replace_strict({"left_out": 0, "warning": 1}, default=2), maintain_order=True
    )
    problems = issues.select(
        Severity=pl.col("severity").str.replace("_", " "), File="file", Row="row", Message="message"
    )
    files = results["input_files"].select(
        pl.col("file").alias("File"),
        pl.col("shapes").alias("Holds"),
        pl.col("rows").alias("Rows"),
        pl.col("sha256").alias("SHA-256"),
    )
    return Section(
        "Record",
        items=[
            _capped("Decisions", _decisions(results), "signal_reviews"),
            _capped("Changes of settings and input", _changes(results), "study_changes"),
            _attrition(results),
            _capped("Problems in the input", problems, "input_issues"),
            TextTable(
                "Sampling at each period", _sampling(results), "The worst over all pairs.", folded=True
            ),
            TextTable("Settings", _settings(results), "Those not set take their defaults.", folded=True),
            _capped("Input files", files, "input_files"),
        ],
    )


def _decisions(results: Results) -> pl.DataFrame:
    return results.named(results["signal_reviews"].reverse()).select(
        Recorded=_WHEN,
        Exposure="exposure",
        Outcome="outcome",
        Status="status",
        Reviewer="reviewer",
        Period=results.dated(bare=True),
        Why=pl.col("note").str.replace_all(r"\s+", " "),
    )


def _changes(results: Results) -> pl.DataFrame:
    rows = results["study_changes"].reverse()
    said = [describe_change(*row) for row in rows["kind", "subject", "old_value", "new_value"].rows()]
    return rows.select(Recorded=_WHEN, Change=pl.Series(said, dtype=pl.String))


def _attrition(results: Results) -> TextTable:
    rows = [
        (analysis, rule, *(f"{n:,}" for n in counts))
        for analysis, _, rule, *counts in results["record_attrition"].rows()
    ]
    return TextTable(
        "Records read, left out and used",
        pl.DataFrame(
            rows, dict.fromkeys(("Analysis", "Rule", "People", "Doses", "Events"), pl.String), orient="row"
        ),
        "At the last period, over all monitored exposures and outcomes. Each is counted under the first "
        "rule that leaves it out.",
        folded=bool(results.settings.analyses),
    )


def _capped(title: str, rows: pl.DataFrame, table: str) -> TextTable:
    return TextTable(title, rows.head(MOST_ROWS), folded=True, cut_from=(len(rows), table))


def _sampling(results: Results) -> pl.DataFrame:
    return results.sampling.sort("period_id", descending=True, maintain_order=True).select(
        results.dated(bare=True).alias("Period"),
        pl.col("fit").replace(FITS).alias("Fit"),
        pl.col("rhat").round(3).alias("R-hat"),
        pl.col("ess_bulk").cast(pl.Int64, strict=False).alias("Bulk ESS"),
        pl.col("ess_tail").cast(pl.Int64, strict=False).alias("Tail ESS"),
        pl.col("not_converged").alias("Not converged"),
    )


def _settings(results: Results) -> pl.DataFrame:
    unread = set() if results.settings.records.design else {"records"}
    rows = written_keys(results.written.model_dump(mode="json", exclude=_OPERATIONAL | unread))
    return pl.DataFrame([*rows], ["Section", "Key", "Value"], orient="row")
