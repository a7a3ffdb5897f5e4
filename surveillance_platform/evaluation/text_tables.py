"""An evaluation in words and tables of text, the same on a terminal and in the report."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import polars as pl

from surveillance_platform.tables.evaluation import METHODS, PATTERNS, SCATTERED, SET_BY_ALPHA


class Summary(NamedTuple):
    title: str
    rows: pl.DataFrame
    caption: str


def describe_design(design: pl.DataFrame) -> list[str]:
    """Sentences on what was run, and on what was left out."""
    row = design.row(0, named=True)
    first, last = row["first_period_id"], row["last_period_id"]
    periods = f"period {first}" if first == last else f"periods {first} to {last}"
    sentences = [
        f"{row['n_outcomes']:,} negative control outcomes ({row['n_pairs']:,} pairs) were held out in "
        f"{row['folds']} folds and followed through {periods}, as they are and shifted into true signals."
    ]
    if row["n_not_converged"]:
        sentences.append(
            f"In {row['n_not_converged']:,} of {row['n_fits']:,} fits, something did not converge; "
            "such a pair cannot signal at that period."
        )
    return sentences + row["notes"].splitlines()


def signal_rates(tables: Mapping[str, pl.DataFrame]) -> list[Summary]:
    """For each pattern that was run: each method's false alarms and power under the study's thresholds."""
    return [
        _signal_rates(tables[name], title) for name, title in PATTERNS.values() if len(tables.get(name, ()))
    ]


def _signal_rates(rates: pl.DataFrame, title: str) -> Summary:
    rows: dict[str, dict[str, str]] = {}
    for row in _by_method(rates):
        column = "False alarms" if row["rate_ratio"] == 1 else _power_column(row)
        rows.setdefault(row["method"], {"Method": row["method"]})[column] = _rate(row, "signal_rate")
    return Summary(
        title,
        pl.DataFrame(list(rows.values())),
        "Percent of pairs that signal at some period, with 95% intervals clustered by outcome.",
    )


def matched_power(tables: Mapping[str, pl.DataFrame]) -> Summary:
    """Each method's threshold for the named false-alarm rate, and its power there."""
    rule = tables["signal_thresholds"].filter(method="signal_rule").row(0, named=True)
    limit = rule["false_alarm_limit"]
    is_test = (
        json.loads(tables["evaluation_design"]["settings"].item()).get("signal", {}).get("test")
        == "calibrated"
    )
    by_alpha = (*SET_BY_ALPHA, "signal_rule") if is_test else SET_BY_ALPHA
    rows: dict[str, dict[str, str]] = {}
    ahead: dict[str, list[str]] = {}
    means: dict[str, list[str]] = {}
    for row in _by_method(tables["matched_power"].filter(pattern=SCATTERED, false_alarm_limit=limit)):
        start = {
            "Method": row["method"],
            "Threshold": _threshold(row["method"], row["threshold"], row["method"] in by_alpha),
        }
        rows.setdefault(row["method"], start)[_power_column(row)] = _rate(row, "power")
        if row["mean_power"] is not None:
            means.setdefault(row["method"], []).append(f"{100 * row['mean_power']:.0f}")
        if row["gain_lower"] > 0:
            ahead.setdefault(row["method"], []).append(f"{row['rate_ratio']:g}")
    winners = "; ".join(f"{method} at RR {', '.join(ratios)}" for method, ratios in ahead.items())
    return Summary(
        f"Power with at most {100 * limit:g}% false alarms",
        pl.DataFrame(
            [row | {"Mean power": " / ".join(means.get(method, []))} for method, row in rows.items()]
        ),
        "Scattered signals, with each threshold set on these controls. As [signal] "
        f"{'alpha' if is_test else 'threshold'}, that of signal_rule gives "
        f"{_rate(rule, 'false_alarm_rate')} percent false alarms.\n"
        "Mean power is over false-alarm rates from 2% to 10%, at each rate ratio, and is the steadier "
        "figure.\n"
        f"Clearly ahead of signal_rule on the same pairs: {winners or 'no method'}.",
    )


def estimation_error(tables: Mapping[str, pl.DataFrame]) -> Summary:
    """How well each method estimates the log rate ratio."""
    rows: dict[tuple[str, str], dict[str, str]] = {}
    for row in _by_method(tables["estimation_error"]):
        start = {"Method": row["method"], "Signals": row["pattern"]}
        pairs = "all pairs" if row["pairs"] == "all" else "true signals"
        rows.setdefault((row["method"], row["pattern"]), start).update(
            {
                f"Coverage, {pairs}": f"{row['coverage']:.0%}",
                f"RMSE, {pairs}": "" if row["rmse"] is None else f"{row['rmse']:.2f}",
            }
        )
    return Summary(
        "Accuracy of the log rate ratio",
        pl.DataFrame(list(rows.values())),
        "At each pair's last period. Coverage is that of the 95% intervals.",
    )


def _by_method(frame: pl.DataFrame) -> list[dict[str, Any]]:
    return frame.sort(pl.col("method").cast(pl.Enum(METHODS)), maintain_order=True).to_dicts()


def _power_column(row: Mapping[str, Any]) -> str:
    return f"Power, RR {row['rate_ratio']:g}"


def _rate(row: Mapping[str, Any], name: str) -> str:
    return f"{100 * row[name]:.1f} ({100 * row[f'{name}_lower']:.0f}-{100 * row[f'{name}_upper']:.0f})"


def _threshold(method: str, threshold: float, is_alpha: bool) -> str:
    """Rounded to the strict side, so that the value shown still meets the limit."""
    if method == "uncorrected":
        return f"LLR {math.ceil(100 * threshold) / 100:.2f}"
    if threshold > 1 - 2e-9:  # no setting is this strict
        return "none will do"
    digits = 2 - math.floor(math.log10(1 - threshold)) - is_alpha
    rounded = math.ceil(threshold * 10**digits) / 10**digits
    return f"alpha {1 - rounded:.{digits}f}" if is_alpha else f"{rounded:.{digits}f}"
