"""Likelihoods as the plain counts that MaxSPRT needs."""

import polars as pl

from surveillance_platform.analysis.monitored import included_likelihoods
from surveillance_platform.analysis.sequential.empirical_null import fit_null
from surveillance_platform.analysis.sequential.maxsprt import Looks, Null
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

LOOK = ["period_id", "exposure_id", "outcome_id"]
IS_BINOMIAL = pl.col("shape") == "comparator"


def plain_counts(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One row for each pair and period that has counts, in order. `events` is null for Poisson counts.

    A masked count is the middle of its range, rounded down. Databases' Poisson counts are added up.
    """
    middles = (
        ((pl.col(name) + pl.col(f"{name}_max")) // 2).fill_null(pl.col(name))
        for name in ("observed", "comparator_observed")
    )
    is_poisson = pl.col("shape").is_in(["counts", "overlap"])
    return (
        likelihoods.filter((is_poisson.all() | (IS_BINOMIAL.all() & (pl.len() == 1))).over(LOOK))
        .with_columns(middles)
        .group_by(LOOK)
        .agg(
            pl.col("observed").sum(),
            pl.when(is_poisson.all()).then(pl.col("expected").sum()).alias("expected"),
            pl.col("person_time", "comparator_person_time").first(),
            events=(pl.col("observed") + pl.col("comparator_observed")).first(),
        )
        .sort(LOOK)
    )


def looks_of(pair: pl.DataFrame, rate_ratio: float) -> Looks:
    """From one pair's `plain_counts`, with what is expected multiplied by `rate_ratio`."""
    if pair["events"][0] is None:
        return Looks.poisson(pair["expected"] * rate_ratio)
    return Looks.binomial(pair["events"], pair["person_time"] * rate_ratio, pair["comparator_person_time"])


def null_of(controls: pl.DataFrame) -> Null | None:
    """From the `plain_counts` of one exposure's controls at one period."""
    share = pl.col("person_time") / (pl.col("person_time") + pl.col("comparator_person_time"))
    columns = controls.select(
        "observed",
        size=pl.coalesce("events", "expected"),
        share=pl.when(pl.col("events").is_null()).then(float("nan")).otherwise(share),
    )
    return fit_null(*columns.to_numpy().T)


def maxsprt_inputs(likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """MaxSPRT's columns of `calibrated_scores`, for one period."""
    pairs, controls = (
        plain_counts(included_likelihoods(likelihoods, monitored, role)) for role in (OF_INTEREST, CONTROL)
    )
    informative = controls.join(monitored.filter("included", "informative"), on=LOOK, how="semi")
    nulls = [
        (exposure, *null)
        for exposure in pairs["exposure_id"].unique()
        if len(informative.filter(exposure_id=exposure)) >= settings.monitor.min_controls
        and (null := null_of(controls.filter(exposure_id=exposure)))
    ]
    schema = {"exposure_id": pl.String(), "null_mean": pl.Float64(), "null_sd": pl.Float64()}
    return pairs.drop("period_id").join(
        pl.DataFrame(nulls, schema, orient="row"), on="exposure_id", how="left"
    )
