"""The tables that follow a signal up, from the sums of a study of records."""

import polars as pl

from surveillance_platform.inference.window_scan import scan_days
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.follow_up import ONSET_CLUSTERS, ONSET_DAYS, SUBGROUP_ESTIMATES
from surveillance_platform.tables.inputs import LIKELIHOODS


def onset_tables(onset: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`onset_days` and `onset_clusters`, from `StudyData.onset`.

    A cell's events are shared among its own person-days. Otherwise, if the old had their doses first, the
    later days would have their higher rate.
    """
    cell = [*PAIR, "cell"]
    expected = (pl.col("observed").sum() * pl.col("days") / pl.col("days").sum()).over(cell)
    rows = onset.sort(*cell, "day").with_columns(expected=expected.fill_nan(0))
    clusters = []
    for pair, own in rows.filter(pl.col("observed").sum().over(cell) > 0).group_by(PAIR):
        days = own["day"].unique().sort()
        seen, means = (own[name].to_numpy().reshape(-1, len(days)) for name in ("observed", "expected"))
        at, llr, p_value = scan_days(seen, means, days[0])
        if llr > 0:
            clusters.append(
                (*pair, days[at][0], days[at][-1], seen[:, at].sum(), means[:, at].sum(), llr, p_value)
            )
    by_day = rows.group_by(*PAIR, "day").agg(pl.col("observed", "expected").sum())
    tables = (
        ONSET_DAYS.conform(by_day),
        ONSET_CLUSTERS.conform(pl.DataFrame(clusters, ONSET_CLUSTERS.schema, orient="row")),
    )
    days_table, clusters_table = (each.with_columns(pl.col(pl.Float64).round(7)) for each in tables)
    return days_table, clusters_table


def subgroup_estimates(subgroups: pl.DataFrame) -> pl.DataFrame:
    """From `StudyData.subgroups`. The rate ratios are as in `pair_estimates`."""
    if subgroups.is_empty():
        return SUBGROUP_ESTIMATES.empty()
    from surveillance_platform.analysis.fits.estimates import estimate_pairs  # which loads Numba

    # Each row stands as a period of its own, by which its estimate is sorted.
    numbered = subgroups.with_columns(period_id=pl.int_range(pl.len()), shape=pl.lit("profile"))
    estimates = estimate_pairs(
        LIKELIHOODS.complete(numbered.drop("observed", "expected", "comparator_observed"))
    )
    rows = subgroups.with_columns(
        estimates[f"log_rr{end}"].exp().alias(f"rate_ratio{end}") for end in ("", "_lower", "_upper")
    )
    observed = pl.col("observed")
    excess = {
        "": pl.when(observed + pl.col("comparator_observed") > 0).then(observed - pl.col("expected")),
        "_lower": observed * (1 - 1 / pl.col("rate_ratio_lower")),
        "_upper": pl.when(observed > 0).then(observed * (1 - (1 / pl.col("rate_ratio_upper")).fill_null(0))),
    }
    doses = pl.col("compared_doses").replace(0, None)
    return SUBGROUP_ESTIMATES.conform(
        rows.with_columns(
            *(each.alias(f"excess_cases{end}") for end, each in excess.items()),
            *((1e5 * each / doses).alias(f"excess_per_100k_doses{end}") for end, each in excess.items()),
        )
    )
