"""Both forms of MaxSPRT, run over the looks of the held-out pairs."""

from collections.abc import Sequence

import polars as pl

from surveillance_platform.evaluation.design import PAIR
from surveillance_platform.evaluation.empirical_null import fit_null
from surveillance_platform.evaluation.maxsprt import NO_BIAS, Looks, Null, running_p_values
from surveillance_platform.evaluation.scores import spread_over
from surveillance_platform.study import Settings

_LOOK = ["period_id", *PAIR]
_LEFT_OUT = "Both forms of MaxSPRT are left out:"
_IS_BINOMIAL = pl.col("shape") == "comparator"


def why_no_maxsprt(likelihoods: pl.DataFrame) -> str | None:
    """A sentence on why MaxSPRT cannot be run on all these pairs, or None if it can."""
    lacking = sorted({"profile", "estimate"} & set(likelihoods["shape"]))
    if lacking:
        shapes = " and ".join(f"{shape}s" for shape in lacking)
        return f"{_LEFT_OUT} they need observed and expected counts, which {shapes} do not give."
    if likelihoods.select((_IS_BINOMIAL & (pl.len().over(_LOOK) > 1)).any()).item():
        return f"{_LEFT_OUT} counts against a comparator cannot be added up over databases."
    if likelihoods.select((_IS_BINOMIAL.n_unique().over(PAIR) > 1).any()).item():
        return f"{_LEFT_OUT} a pair has a comparator at some periods and expected counts at others."
    return None


def maxsprt_notes(likelihoods: pl.DataFrame) -> list[str]:
    """How these likelihoods are turned into the plain counts that MaxSPRT needs."""
    is_masked = pl.col("observed_max").is_not_null() | pl.col("comparator_observed_max").is_not_null()
    notes = {
        "MaxSPRT takes a masked count as the middle of its range, rounded down.": is_masked,
        "MaxSPRT adds up the databases' counts.": pl.len().over(_LOOK) > 1,
    }
    return [note for note, holds in notes.items() if likelihoods.select(holds.any()).item()]


def score_maxsprt(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The scores of one fold's `trials`: 1 less the least alpha at which the test has signalled so far."""
    counts = _counts(likelihoods)
    held_out = pl.col("outcome_id").is_in(trials["outcome_id"].unique().to_list())
    nulls = {
        key: _null(controls)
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
            looks = _looks(pair, ratio / settings.signal.min_rate_ratio)
            for method, each in methods.items():
                p_values = running_p_values(looks, pair["observed"].to_numpy(), each)
                rows += [
                    (method, exposure, outcome, ratio, period, "ok", 1 - p)
                    for period, p in zip(periods, p_values, strict=True)
                ]
    columns = ["method", *PAIR, "rate_ratio", "period_id", "status", "score"]
    return spread_over(pl.DataFrame(rows, columns, orient="row"), trials)


def _counts(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One row for each pair and look, in order of period."""
    middles = (
        ((pl.col(name) + pl.col(f"{name}_max")) // 2).fill_null(pl.col(name))
        for name in ("observed", "comparator_observed")
    )
    amounts = pl.col("observed", "expected", "comparator_observed", "person_time", "comparator_person_time")
    return (
        likelihoods.with_columns(middles)
        .group_by(_LOOK)
        .agg(amounts.sum(), is_binomial=_IS_BINOMIAL.any())
        .with_columns(events=pl.col("observed") + pl.col("comparator_observed"))
        .sort(_LOOK)
    )


def _looks(pair: pl.DataFrame, ratio: float) -> Looks:
    if pair["is_binomial"][0]:
        return Looks.binomial(pair["events"], pair["person_time"] / ratio, pair["comparator_person_time"])
    return Looks.poisson(pair["expected"] / ratio)


def _null(controls: pl.DataFrame) -> Null | None:
    share = pl.col("person_time") / (pl.col("person_time") + pl.col("comparator_person_time"))
    columns = controls.select(
        "observed",
        size=pl.when("is_binomial").then("events").otherwise("expected"),
        share=pl.when("is_binomial").then(share).otherwise(float("nan")),
    )
    return fit_null(*columns.to_numpy().T)
