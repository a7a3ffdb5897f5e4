"""Both forms of MaxSPRT, run over the looks of the held-out pairs."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.analysis.sequential.counts import (
    IS_BINOMIAL,
    LOOK,
    WITHOUT_COUNTS,
    looks_of,
    null_of,
    plain_counts,
)
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, Null, running_p_values
from surveillance_platform.evaluation.design import PAIR
from surveillance_platform.evaluation.scores import spread_over
from surveillance_platform.study import Settings

_LEFT_OUT = "Both forms of MaxSPRT are left out:"


def why_no_maxsprt(likelihoods: pl.DataFrame) -> str | None:
    """A sentence on why MaxSPRT cannot be run on all these pairs, or None if it can."""
    lacking = sorted(set(WITHOUT_COUNTS) & set(likelihoods["shape"]))
    if lacking:
        shapes = " and ".join(f"{shape}s" for shape in lacking)
        return f"{_LEFT_OUT} they are run on counts here, and the study has {shapes}."
    if likelihoods.select((IS_BINOMIAL & (pl.len().over(LOOK) > 1)).any()).item():
        return f"{_LEFT_OUT} counts against a comparator cannot be added up over databases."
    if likelihoods.select((IS_BINOMIAL.n_unique().over(PAIR) > 1).any()).item():
        return f"{_LEFT_OUT} a pair has a comparator at some periods and expected counts at others."
    return None


def maxsprt_notes(likelihoods: pl.DataFrame) -> list[str]:
    """How these likelihoods are turned into the plain counts that MaxSPRT needs."""
    is_masked = pl.col("observed_max").is_not_null() | pl.col("comparator_observed_max").is_not_null()
    notes = {
        "MaxSPRT takes a masked count as the middle of its range, rounded down.": is_masked,
        "MaxSPRT adds up the databases' counts.": pl.len().over(LOOK) > 1,
    }
    return [note for note, holds in notes.items() if likelihoods.select(holds.any()).item()]


def score_maxsprt(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The scores of one fold's `trials`: 1 less the least alpha at which the test has signalled so far."""
    counts = plain_counts(likelihoods)
    held_out = pl.col("outcome_id").is_in(trials["outcome_id"].unique().to_list())
    nulls = {
        key: null_of(controls)
        for key, controls in counts.filter(~held_out).group_by("exposure_id", "period_id")
        if controls.height >= settings.monitor.min_controls
    }
    rows = []
    for (exposure, outcome), pair in counts.filter(held_out).group_by(PAIR):
        periods = pair["period_id"].to_list()
        methods: dict[str, Sequence[Null | None]] = {
            "maxsprt": [NO_BIAS] * len(periods),
            "calibrated_maxsprt": [nulls.get((exposure, period)) for period in periods],
        }
        for ratio in trials["rate_ratio"].unique():
            looks = looks_of(pair, settings.signal.min_rate_ratio / ratio)
            for method, each in methods.items():
                p_values = running_p_values(looks, pair["observed"].to_numpy(), each)
                rows += [
                    (method, exposure, outcome, ratio, period, "ok", 1 - p)
                    for period, p in zip(periods, p_values, strict=True)
                ]
    columns = ["method", *PAIR, "rate_ratio", "period_id", "status", "score"]
    return spread_over(pl.DataFrame(rows, columns, orient="row"), trials)
