"""Adding up, over strata and periods. This is the one place where the rows of a pair are combined."""

import polars as pl

from surveillance_platform.inputs.columns import COUNTS, FILE, PERSON_TIMES, ROW
from surveillance_platform.inputs.ids import is_total
from surveillance_platform.inputs.issues import Issues, refuse
from surveillance_platform.inputs.layouts import SUMMED
from surveillance_platform.inputs.shapes.conditional import conditional_profiles
from surveillance_platform.inputs.shapes.plausibility import with_doubt_of_rises
from surveillance_platform.study import Settings

# Added up with the counts, though no likelihood needs them.
CARRIED = ("doses", "person_days")
_AMOUNTS = (*COUNTS, *(f"{name}_max" for name in COUNTS), *PERSON_TIMES, "expected")
_UNKNOWN_IF_ANY_IS = (*CARRIED, "at_comparator_rate")
# Plain sums are used if the ratios of person-time are within this factor, which then bounds the confounding.
_SAME_RATIO = 1.01
_SHIFT = 1.1  # the same bound between periods of cumulative counts, whose increments magnify rounding
_VARIES = "the ratio of person-times varies, so counts are compared within each stratum and period"


def without_totals(rows: pl.DataFrame, key: list[str], strata: list[str], issues: Issues) -> pl.DataFrame:
    """Drop rows of totals: those labelled so, and those with a blank stratum that sum the others."""
    amounts = [name for name in ("observed", "expected", "person_time") if name in rows.columns]
    for name in strata:
        is_called = is_total(pl.col(name)).fill_null(False)
        rows = _without(rows, is_called & ~is_called.all().over(key), issues)
        is_blank = pl.col(name).fill_null("").is_in(["", "NA"])
        adds_up = (
            pl.col(each).filter(is_blank).sum().is_close(pl.col(each).filter(~is_blank).sum(), rel_tol=0.01)
            for each in amounts
        )
        if amounts:
            rows = _without(rows, is_blank & (pl.all_horizontal(adds_up) & ~is_blank.all()).over(key), issues)
        lacks_it = rows.select(
            pl.col(name).is_null() & pl.col(name).is_not_null().any().over(key)
        ).to_series()
        message = (
            f"it has no column {name[1:]}, which other rows of its pair and period have, so may hold them"
        )
        refuse(rows, lacks_it, message)
    return rows


def _without(rows: pl.DataFrame, is_sum: pl.Expr, issues: Issues) -> pl.DataFrame:
    issues.per_file("info", rows.filter(is_sum), "skipped a row of totals")
    return rows.filter(~is_sum)


def add_up(
    rows: pl.DataFrame,
    key: list[str],
    strata: list[str],
    lacking_zeros: pl.DataFrame,
    settings: Settings,
    issues: Issues,
) -> pl.DataFrame:
    """One cumulative row for each key, from one for each key and stratum.

    Plain sums would mislead where the ratio of person-times differs between the rows, or where rows with no
    events are absent, as in the keys of `lacking_zeros`. Those get the profile of their rows' likelihoods.
    """
    is_cumulative, series = settings.input.cumulative, [name for name in key if name != "period_id"]
    ratio = pl.col("person_time") / pl.col("comparator_person_time")
    has_comparator = "comparator_observed" in rows.columns
    if has_comparator:
        at_its_rate = (
            pl.when(pl.col("person_time") == 0).then(0.0).otherwise(pl.col("comparator_observed") * ratio)
        )
        is_known = at_its_rate.is_finite() & (
            pl.col("comparator_observed_max").is_null() if "comparator_observed_max" in rows.columns else True
        )
        rows = rows.with_columns(at_comparator_rate=pl.when(is_known).then(at_its_rate))
    if is_cumulative and not strata:
        return _within_periods(rows, rows, series, [], issues) if has_comparator else rows
    group = key if is_cumulative else series
    has_several = rows.select(pl.len().over(group) > 1).to_series()
    message = (
        "[input] strata adds up counts, and a {shape} cannot be summed; sites can be pooled as database_id"
    )
    refuse(rows, has_several & ~rows["shape"].is_in(SUMMED), message)
    changes = rows.select(pl.col("shape") != pl.col("shape").first().over(group)).to_series()
    refuse(rows, changes, "this pair's counts have another shape in other rows, so cannot be summed")

    cells = rows
    if has_comparator:
        has_events = pl.col("observed") + pl.col("comparator_observed") > 0
        rows = rows.with_columns(least=pl.when(has_events).then(ratio), most=pl.when(has_events).then(ratio))
    rows = _sum_strata(rows, key, strata)
    if not is_cumulative:
        reporter = [name for name in series if name != "outcome_id"]
        rows = accumulate(with_doubt_of_rises(rows, series, reporter, issues), series, reporter)
    rows = rows.join(lacking_zeros.with_columns(truncated=True), on=key, how="left", nulls_equal=True)
    varies = pl.col("most") > _SAME_RATIO * pl.col("least") if has_comparator else pl.lit(False)
    rows = rows.with_columns(pl.col("truncated").fill_null(False), varies=varies.fill_null(False))
    issues.per_file("info", rows.filter("varies"), _VARIES)
    is_profile = pl.col("truncated") | pl.col("varies")
    if rows.select(is_profile.any()).item():
        profiles = conditional_profiles(cells, rows.filter(is_profile), series, is_cumulative, issues)
        rows = pl.concat([rows.filter(~is_profile), profiles], how="diagonal_relaxed")
    return _within_periods(rows, cells, series, strata, issues) if is_cumulative and has_comparator else rows


def _within_periods(
    rows: pl.DataFrame, cells: pl.DataFrame, series: list[str], strata: list[str], issues: Issues
) -> pl.DataFrame:
    """Adjust cumulative comparator counts for calendar time, if the two groups grow unevenly.

    From the period in which the ratio of person-times shifts, a pair gets the profile of each period's
    increments. That needs a comparator that grows too, which a historical one does not. A period with a
    masked count is merged into the next.
    """
    cell, key = [*series, *strata], [*series, "period_id"]
    masks = (pl.col(f"{name}_max").is_not_null() for name in COUNTS if f"{name}_max" in cells.columns)
    exact = cells.filter(shape="comparator").filter(~pl.any_horizontal(False, *masks).any().over(key))
    added = (pl.col(name).diff().over(cell).fill_null(pl.col(name)) for name in (*COUNTS, *PERSON_TIMES))
    steps = exact.sort("period_id").with_columns(added)
    own, others = map(pl.col, PERSON_TIMES)
    grows = ((own > 0) & (others > 0)) | ((own == 0) & (pl.col("observed") == 0))
    ratio = pl.when(own > 0).then(own / others)
    has_shifted = (ratio.cum_max() > _SHIFT * ratio.cum_min()).fill_null(False).cum_max().over(cell)
    looks = (
        steps.with_columns(
            grows=grows.fill_null(False), has_shifted=has_shifted, due=pl.col(COUNTS[1]) * ratio
        )
        .group_by(key)
        .agg(pl.col("grows").all(), pl.col("has_shifted").any(), pl.col("due").sort().sum())
        .sort("period_id")
        .with_columns(pl.col("grows").cum_min().over(series), pl.col("due").cum_sum().over(series))
        .filter("grows", "has_shifted")
        .select(*key, at_comparator_rate=pl.col("due").clip(0))
    )
    plain = rows.filter(~pl.col("truncated")) if "truncated" in rows.columns else rows
    shifted = plain.drop("at_comparator_rate").join(looks, on=key, nulls_equal=True)
    if shifted.is_empty():
        return rows
    issues.per_file("info", shifted, _VARIES)
    profiles = conditional_profiles(steps, shifted.with_columns(truncated=False), series, False, issues)
    return pl.concat(
        [rows.join(shifted, on=key, how="anti", nulls_equal=True), profiles], how="diagonal_relaxed"
    )


def _with_maxima(rows: pl.DataFrame) -> pl.DataFrame:
    """Fill in each count's maximum, and mark unknown amounts as NaN, so that both survive a sum."""
    masked = [name for name in COUNTS if f"{name}_max" in rows.columns]
    unknown = [pl.col(name).fill_null(float("nan")) for name in _UNKNOWN_IF_ANY_IS if name in rows.columns]
    return rows.with_columns(*(pl.coalesce(f"{name}_max", name) for name in masked), *unknown)


def _without_maxima(rows: pl.DataFrame) -> pl.DataFrame:
    masked = [name for name in COUNTS if f"{name}_max" in rows.columns]
    return rows.with_columns(
        *(pl.when(pl.col(f"{name}_max") > pl.col(name)).then(f"{name}_max") for name in masked),
        *(pl.col(name).fill_nan(None) for name in _UNKNOWN_IF_ANY_IS if name in rows.columns),
    )


def _amounts(rows: pl.DataFrame) -> list[str]:
    return [name for name in (*_AMOUNTS, *_UNKNOWN_IF_ANY_IS) if name in rows.columns]


def _sum_strata(rows: pl.DataFrame, key: list[str], strata: list[str]) -> pl.DataFrame:
    if not strata:
        return rows
    # In order of stratum, so that the last digit does not depend on the order of the rows.
    rows, amounts = _with_maxima(rows).sort(*key, *strata), _amounts(rows)
    extremes = [pl.col("least").min(), pl.col("most").max()] if "least" in rows.columns else []
    rest = pl.exclude(*key, *amounts, "least", "most", FILE, ROW).first()
    summed = rows.group_by(key).agg(*amounts, *extremes, pl.col(FILE, ROW).sort_by(FILE, ROW).first(), rest)
    sums = (
        pl.when(pl.col(name).list.first().is_not_null()).then(pl.col(name).list.sum()) for name in amounts
    )
    return _without_maxima(summed.with_columns(sums))


def accumulate(rows: pl.DataFrame, series: list[str], reporter: list[str]) -> pl.DataFrame:
    """Running totals of per-period counts within each `series`.

    `reporter` has the columns, such as exposure and database, of the unit that reports each period. A series
    with no row in a period that its reporter covers keeps its total so far.
    """
    rows = _with_maxima(rows).sort("period_id")
    extremes = [pl.col("least").cum_min(), pl.col("most").cum_max()] if "least" in rows.columns else []
    rows = rows.with_columns(each.over(series) for each in (pl.col(_amounts(rows)).cum_sum(), *extremes))
    looks = rows.select(*reporter, "period_id", everyone=True).unique()
    on = [*reporter, "everyone"]
    grid = rows.select(*series, everyone=True).unique().join(looks, on=on, nulls_equal=True).drop("everyone")
    rows = grid.join(rows, on=[*series, "period_id"], how="left", nulls_equal=True).sort("period_id")
    rows = rows.with_columns(pl.exclude(*series, "period_id").forward_fill().over(series)).drop_nulls(FILE)
    return _without_maxima(rows)
