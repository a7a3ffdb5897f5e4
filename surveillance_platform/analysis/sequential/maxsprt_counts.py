"""MaxSPRT's input: likelihoods reduced to one Poisson or binomial count for each pair and period."""

from collections import Counter

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.analysis.monitored import included_likelihoods, require_counts
from surveillance_platform.analysis.sequential.empirical_null import fit_null
from surveillance_platform.analysis.sequential.maxsprt import Looks, Null
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK
from surveillance_platform.tables.inputs import CONTROL, OF_INTEREST

IS_BINOMIAL = pl.col("shape") == "comparator"
WITHOUT_COUNTS = ("estimate", "profile")
_COUNTS = ("observed", "expected", "events", "person_time", "comparator_person_time")
_STEP = 1e-3  # of the central difference that gives a slope
_LEAST_EXPECTED = 1e-9


def _middle(count: str) -> pl.Expr:
    return ((pl.col(count) + pl.col(f"{count}_max")) // 2).fill_null(pl.col(count))


def plain_counts(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One row for each pair and period that has counts, in order. `events` is null for Poisson counts.

    A masked count is the middle of its range, rounded down. Databases' Poisson counts are added up.
    """
    is_poisson = pl.col("shape").is_in(["counts", "overlap"])
    return (
        likelihoods.lazy()
        .filter((is_poisson.all() | (IS_BINOMIAL.all() & (pl.len() == 1))).over(LOOK))
        .with_columns(_middle("observed"), _middle("comparator_observed"))
        .group_by(LOOK)
        .agg(
            pl.col("observed").sum(),
            pl.when(is_poisson.all()).then(pl.col("expected").sum()).alias("expected"),
            pl.col("person_time", "comparator_person_time").first(),
            events=(pl.col("observed") + pl.col("comparator_observed")).first(),
        )
        .sort(LOOK)
        .collect()
    )


def matched_counts(likelihoods: pl.DataFrame, counts: pl.DataFrame) -> pl.DataFrame:
    """As `plain_counts`, for one period's likelihoods that are sums over strata, matched sets or databases.

    With no effect such a sum expects the observed events, less its slope at a rate ratio of 1. It is taken as
    one binomial count with that mean, or one Poisson count if the comparison's events are not known. Neither
    varies less than the sum does (Hoeffding, 1956), so the test keeps its level.
    """
    below, above = log_likelihood_at(likelihoods, np.array([-_STEP, _STEP])).T
    slopes = (
        likelihoods.select(*LOOK, "shape", slope=(above - below) / (2 * _STEP))
        .group_by(LOOK)
        .agg(pl.col("slope").sum().round(6), is_counted=(pl.col("shape") != "estimate").all())
    )
    observed = _middle("observed")
    expected = (observed - pl.col("slope")).clip(_LEAST_EXPECTED)
    events = observed + pl.col("comparator_observed")
    return (
        slopes.filter("is_counted")
        .join(counts.drop_nulls("observed"), on=LOOK)
        .select(
            *LOOK,
            observed,
            expected=pl.when(events.is_null()).then(expected),
            person_time=pl.when(events.is_not_null()).then(expected),
            comparator_person_time=(events - expected).clip(_LEAST_EXPECTED),
            events=events,
        )
    )


def looks_of(pair: pl.DataFrame, rate_ratio: float) -> Looks:
    """The looks of one pair's `plain_counts`, with the expected counts multiplied by `rate_ratio`."""
    if pair["events"][0] is None:
        return Looks.poisson(pair["expected"] * rate_ratio)
    return Looks.binomial(pair["events"], pair["person_time"] * rate_ratio, pair["comparator_person_time"])


def null_of(controls: pl.DataFrame) -> Null | None:
    """The empirical null, from the `plain_counts` of one exposure's controls at one period."""
    observed, expected, events, time, other_time = (controls[name].to_numpy() for name in _COUNTS)
    is_poisson = np.isnan(events)
    shares = np.where(is_poisson, np.nan, time / (time + other_time))
    return fit_null(observed, np.where(is_poisson, expected, events), shares)


def maxsprt_inputs(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, counts: pl.DataFrame, settings: Settings
) -> pl.DataFrame:
    """MaxSPRT's columns of `calibrated_scores`, for one period. `counts` are its rows of `pair_counts`."""
    of_interest, of_controls = (
        included_likelihoods(likelihoods, monitored, role) for role in (OF_INTEREST, CONTROL)
    )
    require_counts(of_interest, counts, settings)
    # As the study's rule, it must allow for an overlapping exposure's effect, which plain totals do not.
    overlaps = (pl.col("shape") == "overlap").any().over(LOOK) & (not settings.corrected)
    pairs, controls = plain_counts(of_interest.filter(~overlaps)), plain_counts(of_controls)
    others = of_interest.join(pairs, on=LOOK, how="anti")
    if len(others := others.join(counts.drop_nulls("observed"), on=LOOK, how="semi")):
        pairs = pl.concat([pairs, matched_counts(others, counts)])
    informative = controls.join(monitored.filter("included", "informative"), on=LOOK, how="semi")
    n_informative, tested = Counter(informative["exposure_id"]), set(pairs["exposure_id"].unique())
    nulls = [
        (exposure, *null)
        for (exposure,), own in controls.partition_by("exposure_id", as_dict=True).items()
        if exposure in tested
        and n_informative[exposure] >= settings.monitor.min_controls
        and (null := null_of(own))
    ]
    schema = {"exposure_id": pl.String(), "null_mean": pl.Float64(), "null_sd": pl.Float64()}
    return pairs.drop("period_id").join(
        pl.DataFrame(nulls, schema, orient="row"), on="exposure_id", how="left"
    )
