"""The likelihood of many rows of counts, each conditioned on its own, as a profile.

At a log rate ratio x, a row of counts is Poisson with mean expected * exp(x). Against a comparator it is
binomial given the row's events, with log odds x + log(person_time / comparator_person_time). Where rows with
no exposed event are absent, each row's chance is divided by that of at least one.
"""

from typing import Any

import numpy as np
import polars as pl

from surveillance_platform.inputs.columns import COUNTS, PERSON_TIMES
from surveillance_platform.inputs.issues import Issues
from surveillance_platform.inputs.shapes.counts import leave_out

GRID = np.linspace(-8.0, 8.0, 65)
_STEP = 1e-4  # of the central difference that gives the gradient
_POINTS = np.concatenate([GRID, GRID - _STEP, GRID + _STEP])
_MOST_MASKED = 50  # possible counts summed over; a wider range is sampled evenly
_FLAT = 1e-9


def conditional_profiles(
    cells: pl.DataFrame, looks: pl.DataFrame, series: list[str], is_cumulative: bool, issues: Issues
) -> pl.DataFrame:
    """Give each row of `looks` the profile likelihood of its `cells`.

    Where `truncated` is true, each cell is conditioned on having at least one event.
    """
    is_binomial = pl.col("shape") == "comparator"
    sizes = [name for name in ("expected", *PERSON_TIMES) if name in cells.columns]
    cells = cells.join(looks, on=series, how="semi", nulls_equal=True)
    cells = cells.filter(pl.all_horizontal(pl.col(sizes).fill_null(1) > 0))
    absent = [name for name in (*COUNTS, *PERSON_TIMES, "expected") if name not in cells.columns]
    absent += [f"{name}_max" for name in COUNTS if f"{name}_max" not in cells.columns]
    cells = cells.with_columns(pl.lit(None, pl.Float64).alias(name) for name in absent).select(
        *series,
        "period_id",
        is_binomial=is_binomial,
        size=pl.when(is_binomial)
        .then(pl.col(PERSON_TIMES[0]) / pl.col(PERSON_TIMES[1]))
        .otherwise("expected"),
        events="observed",
        others=pl.col("comparator_observed").fill_null(0),
        most_events=pl.coalesce("observed_max", "observed"),
        most_others=pl.coalesce("comparator_observed_max", "comparator_observed", 0),
    )
    by_series = cells.sort(pl.exclude(series)).partition_by(series, as_dict=True)
    looks = looks.with_row_index("look")
    curves = np.zeros((looks.height, len(_POINTS)))
    for (*key, truncated), own in looks.partition_by(*series, "truncated", as_dict=True).items():
        if (rows := by_series.get(tuple(key))) is not None:
            rows = rows.filter(pl.col("events") > 0) if truncated else rows
            periods, terms = rows["period_id"].to_numpy(), _terms(rows, bool(truncated))
            for look, period in own["look", "period_id"].iter_rows():
                curves[look] = terms[periods == period if is_cumulative else periods <= period].sum(axis=0)
    value, below, above = np.split(curves, 3, axis=1)
    as_lists = pl.List(pl.Float64)
    looks = looks.with_columns(
        point=pl.lit(GRID.tolist(), as_lists),
        value=pl.Series(value - value.max(axis=1, keepdims=True)).cast(as_lists),
        gradient=pl.Series((above - below) / (2 * _STEP)).cast(as_lists),
        shape=pl.lit("profile"),
        **{
            name: pl.when(~pl.col("truncated")).then(name)
            for name in ("expected", "at_comparator_rate")
            if name in looks.columns
        },
    )
    if PERSON_TIMES[1] in looks.columns:
        ratio = pl.col(PERSON_TIMES[0]) / pl.col(PERSON_TIMES[1])
        looks = looks.with_columns(time_ratio=pl.when(~pl.col("truncated")).then(ratio))
    is_flat = pl.Series(np.ptp(value, axis=1) < _FLAT)
    return leave_out(looks, is_flat, "no row of it says anything of the rate ratio", issues).drop("look")


def _terms(rows: pl.DataFrame, is_truncated: bool) -> np.ndarray:
    """Each row's log likelihood at every point."""
    is_binomial = rows.height > 0 and rows["is_binomial"][0]
    size, events, others = (rows[name].to_numpy()[:, None] for name in ("size", "events", "others"))
    terms = _log_chance(size, events, others, is_binomial, is_truncated)
    is_masked = (pl.col("most_events") > pl.col("events")) | (pl.col("most_others") > pl.col("others"))
    for row in rows.with_row_index("place").filter(is_masked).iter_rows(named=True):
        terms[row["place"]] = _masked_term(row, is_truncated)
    return terms


def _log_chance(size: Any, events: Any, others: Any, is_binomial: bool, is_truncated: bool) -> np.ndarray:
    """The log probability of the counts at every point, without the factorials."""
    log_odds = _POINTS + np.log(size)
    minus_log_none = (events + others) * np.logaddexp(0.0, log_odds) if is_binomial else np.exp(log_odds)
    chance = events * log_odds - minus_log_none
    return chance - np.log(-np.expm1(-minus_log_none)) if is_truncated else chance


def _masked_term(row: dict[str, Any], is_truncated: bool) -> np.ndarray:
    from scipy.special import gammaln, logsumexp

    ranges = (
        np.linspace(
            row[name], row[f"most_{name}"], min(int(row[f"most_{name}"] - row[name]) + 1, _MOST_MASKED)
        )
        for name in ("events", "others")
    )
    events, others = (counts.reshape(-1, 1) for counts in np.meshgrid(*ranges))
    ways = gammaln(events + others + 1) - gammaln(others + 1) if row["is_binomial"] else 0.0
    chances = _log_chance(row["size"], events, others, row["is_binomial"], is_truncated)
    return logsumexp(chances + ways - gammaln(events + 1), axis=0)
