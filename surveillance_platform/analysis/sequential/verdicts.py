"""The calibrated sequential test: from each period's scores to `sequential_tests`.

Every step reads only periods up to its own, so a later period changes no earlier row.
"""

import numpy as np
import polars as pl

from surveillance_platform.analysis.sequential.borrowing import with_weights
from surveillance_platform.analysis.sequential.boundaries import (
    ALPHAS,
    boundaries,
    boundary_at,
    chance_at,
    least_alpha,
)
from surveillance_platform.analysis.sequential.counts import LOOK
from surveillance_platform.analysis.sequential.live_maxsprt import maxsprt_signals
from surveillance_platform.study.settings import SignalSettings
from surveillance_platform.tables.sequential import CRITICAL_SCORES, SEQUENTIAL_TESTS

# Added to the information. With few events most periods bring none, so scores move less than it implies.
_QUIET_EVENTS = 2.0
_FIGURES = 6  # well past the recursion's accuracy; the digits beyond can depend on the threads of BLAS
_PAIR = LOOK[1:]


def sequential_tests(scores: pl.DataFrame, signal: SignalSettings) -> pl.DataFrame:
    """From `calibrated_scores` over all periods."""
    if scores.is_empty():
        return SEQUENTIAL_TESTS.empty()
    rows = with_p_values(with_own_alphas(scores, signal.looks))
    boundary = boundary_at(signal.alpha * rows["weight"].fill_null(1.0).to_numpy(), rows["bounds"].to_numpy())
    rows = rows.with_columns(boundary=pl.Series(boundary, nan_to_null=True).round(_FIGURES))
    chances = pl.Series(chance_at(np.full(len(rows), signal.alpha), rows["chances"].to_numpy()))
    planned, overspent = (
        signal.alpha * pl.col("look") / signal.looks,
        chances.round_sig_figs(3).clip(signal.alpha),
    )
    spent = pl.when(pl.col("look") > signal.looks).then(overspent).otherwise(planned)
    rows = rows.with_columns(
        pl.col("weight").round(_FIGURES),
        signal=(pl.col("p_value") <= signal.alpha).fill_null(False),
        evidence_stands=(pl.col("alpha_now") <= signal.alpha).forward_fill().over(_PAIR).fill_null(False),
        detectable_rate_ratio=_detectable(rows),
        current_p_value="alpha_now",
        rate_ratio_limit=pl.col("upper_limit").exp().round_sig_figs(4),
        alpha_spent=pl.when(status="ok").then(spent),
    ).with_columns(pl.col("alpha_spent").forward_fill().over(_PAIR))
    return SEQUENTIAL_TESTS.conform(_over_pairs(maxsprt_signals(rows, signal)))


def with_own_alphas(scores: pl.DataFrame, looks: int) -> pl.DataFrame:
    """In order of period, with each `look`, its `boundaries`, and the least alpha that it passes unweighted.

    Each of an exposure's periods may spend 1 / `looks` of alpha, with any that a pair has not yet used.
    Later periods keep the last boundary.
    """
    rows = scores.sort(LOOK).with_columns(look=pl.col("period_id").rank("dense").over("exposure_id"))
    noise = 1 / (pl.col("information") + _QUIET_EVENTS)
    now, before = (pl.col("bias_sd") ** 2 + each for each in (noise, noise.shift().over(_PAIR)))
    tested = (
        rows.with_row_index("row")
        .filter(status="ok")
        .select(
            "row",
            "score",
            pair=pl.struct(_PAIR).rank("dense") - 1,
            place=pl.int_range(pl.len()).over(_PAIR),
            spent=(pl.col("look") / looks).clip(upper_bound=1),
            correlation=pl.min_horizontal(now / before, before / now).sqrt().fill_null(0.0),
        )
    )
    (bounds, chances), alphas = np.full((2, len(rows), len(ALPHAS)), np.nan), np.full(len(rows), np.nan)
    if len(tested):
        row, pair, place = (tested[name].to_numpy() for name in ("row", "pair", "place"))
        correlations, spent = np.full((2, pair.max() + 1, place.max() + 1), np.nan)
        correlations[pair, place], spent[pair, place] = tested["correlation"], tested["spent"]
        bounds[row], chances[row] = (each[pair, place] for each in boundaries(correlations, spent))
        alphas[row] = least_alpha(tested["score"].to_numpy(), bounds[row])
    return rows.with_columns(
        bounds=pl.Series(bounds), chances=pl.Series(chances), own_alpha=pl.Series(alphas, nan_to_null=True)
    )


def with_p_values(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows of `with_own_alphas`, in order of period, with `weight`, `alpha_now` and `p_value`."""
    now = (pl.col("own_alpha") / pl.col("weight")).clip(upper_bound=1).round_sig_figs(_FIGURES)
    return with_weights(rows).with_columns(alpha_now=now, p_value=now.cum_min().forward_fill().over(_PAIR))


def _detectable(rows: pl.DataFrame) -> pl.Series:
    found = [
        np.nan if effects is None else np.interp(boundary, CRITICAL_SCORES, effects, right=np.inf)
        for boundary, effects in rows.select("boundary", "detectable").iter_rows()
    ]
    ratios = np.exp(np.where(np.isfinite(found), found, np.nan))
    return pl.Series(ratios, nan_to_null=True).round_sig_figs(4)


def _over_pairs(rows: pl.DataFrame) -> pl.DataFrame:
    """With `q_value` and `expected_false_alarms`, which also count the pairs whose data has ended."""
    latest, frames = rows.clear().select(*_PAIR, "p_value", "alpha_spent"), []
    scaled = pl.col("p_value") * (pl.len() / pl.int_range(1, pl.len() + 1))
    for period in rows.partition_by("period_id"):
        now = period.select(latest.columns).drop_nulls("p_value")
        latest = pl.concat([latest.join(now, on=_PAIR, how="anti"), now]).sort("p_value", *_PAIR)
        adjusted = latest.select(*_PAIR, q_value=scaled.cum_min(reverse=True).clip(upper_bound=1))
        expected = round(float(latest["alpha_spent"].sum()), _FIGURES)
        frames.append(
            period.join(adjusted, on=_PAIR, how="left").with_columns(expected_false_alarms=expected)
        )
    return pl.concat(frames)
