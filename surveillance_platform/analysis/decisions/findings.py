"""One finding for each pair: how sure it is, how large, what is ruled out, and whether it awaits review."""

from collections.abc import Mapping

import polars as pl

from surveillance_platform.analysis.decisions.pairs import PAIR_ID, under_pair_ids, with_leads
from surveillance_platform.analysis.decisions.signals import (
    HAS_DATA,
    JUDGED,
    attention_in,
    backed_probability,
    in_force,
    is_tested,
    judged_looks,
    signals_in,
)
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR, TABLES
from surveillance_platform.tables import findings as names

READS = ("factor_posterior", "pairwise_posterior", "effect_quantiles", "sequential_tests", "pair_counts")
TESTED = (
    *("p_value", "current_p_value", "q_value", "score", "boundary", "log_likelihood_ratio", "critical_value"),
    *("rate_ratio", "rate_ratio_lower", "rate_ratio_upper", "rate_ratio_limit", "bias_assumed"),
    *("support", "signal_alone"),
)
COUNTED = ("observed", "observed_max", "expected", "doses", "compared_doses")
"""With `TESTED`, the columns of `sequential_tests` and `pair_counts` that a finding needs."""
NEAR_FACTOR, STRONG_FACTOR = 2, 10
"""Within the first factor of the rule's level a signal is weak, and any other pair borderline."""
SCORE_GROWTH, RATIO_GROWTH = 1.0, 1.5
"""A closed signal returns when its score rises by the first, or its interval's lower end by the second."""

_ENDS = ("", "_lower", "_upper")


def evidence_by_look(tables: Mapping[str, pl.DataFrame], settings: Settings) -> pl.DataFrame:
    """Each pair at each period, in order: whether it `signals` there, its test and its one rate ratio.

    `first_period_id` and the `cause` of any need of attention are of the pair, and the same in all its rows.
    """
    factor, pairwise, quantiles, tests, counts = (tables.get(name, TABLES[name].empty()) for name in READS)
    looks = judged_looks(factor, pairwise, quantiles, tests, settings)
    signals = signals_in(looks, settings).select(*PAIR, "first_period_id")
    attention = attention_in(looks).filter("active").select(*PAIR, "cause")
    own = pl.col("pairwise_probability")
    statuses = pl.col("factor_status", "pairwise_status")
    return (
        looks.select(
            *LOOK,
            "signals",
            "doubt",
            "pair_exposure_id",
            status="pairwise_status",
            is_judged=pl.any_horizontal(
                statuses.is_in(JUDGED) | (is_tested(settings) & (statuses == "not_converged"))
            ),
            probability=pl.when(HAS_DATA).then(
                pl.max_horizontal(own, backed_probability(pl.col("factor_probability"), own))
            ),
        )
        .join(tests.select(*LOOK, *TESTED), on=LOOK, how="left", maintain_order="left")
        .join(counts.drop("doubt", strict=False), on=LOOK, how="left", maintain_order="left")
        .join(signals, on=PAIR, how="left", maintain_order="left")
        .join(attention, on=PAIR, how="left", maintain_order="left")
    )


def pair_findings(looks: pl.DataFrame, reviews: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The table of that name, from `evidence_by_look` and `signal_reviews`."""
    decided, of_pair = last_reviews(under_pair_ids(reviews, looks)), ["pair_exposure_id", "outcome_id"]
    grown = _grown_pairs(looks, decided.filter(pl.col("status").is_in(names.CLOSING)))
    rows = (
        _latest_looks(looks)
        .join(_breaks(looks), on=PAIR, how="left")
        .join(decided.select(*PAIR, decided="status"), left_on=of_pair, right_on=PAIR, how="left")
        .join(grown.select(*PAIR, has_grown=True), left_on=of_pair, right_on=PAIR, how="left")
        .with_columns(*_verdicts(settings), *_excess(), doubt="cause")
        .with_columns(ruled_out=pl.when(pl.col("doubt").is_null()).then("rate_ratio_limit"))
    )
    has_signalled = pl.col("first_period_id").is_not_null()
    review = (
        pl.when(has_signalled & pl.col("has_grown"))
        .then(pl.lit(names.RETURNED))
        .when(has_signalled & pl.col("decided").is_null())
        .then(pl.lit(names.AWAITING))
        .otherwise("decided")
    )
    awaits = review.is_in([names.AWAITING, names.RETURNED]).fill_null(False)
    return names.PAIR_FINDINGS.conform(with_leads(rows.with_columns(review=review, awaits_review=awaits)))


def last_reviews(reviews: pl.DataFrame) -> pl.DataFrame:
    """Each pair's latest row of `signal_reviews`."""
    return reviews.sort("review_id").unique(PAIR, keep="last", maintain_order=True)


def open_reviews(reviews: pl.DataFrame) -> pl.DataFrame:
    """The `last_reviews` that left a signal open."""
    return last_reviews(reviews).filter(~pl.col("status").is_in(names.CLOSING))


def _latest_looks(looks: pl.DataFrame) -> pl.DataFrame:
    """Each pair's last row with data; failing that, its last row."""
    period = pl.col("period_id")
    with_data = pl.when(pl.col("status") != "no_data").then(period).max()
    return looks.filter(period == with_data.fill_null(period.max()).over(PAIR))


def _grown_pairs(looks: pl.DataFrame, closed: pl.DataFrame) -> pl.DataFrame:
    """The closed signals whose evidence has grown, at any period since the decision that closed them.

    A pair's evidence at a period is that of its strongest analysis.
    """
    return (
        looks.filter("signals")
        .with_columns(exposure_id=PAIR_ID)
        .sort("score", descending=True, nulls_last=True, maintain_order=True)
        .unique(LOOK, keep="first")
        .join(closed, on=PAIR, suffix="_then")
        .filter(
            pl.col("period_id") >= pl.col("period_id_then"),
            pl.col("finding").ne_missing(names.SIGNAL)
            | (pl.col("score") >= pl.col("score_then") + SCORE_GROWTH)
            | (pl.col("rate_ratio_lower") >= RATIO_GROWTH * pl.col("rate_ratio_lower_then").clip(1)),
        )
        .select(PAIR)
        .unique()
    )


def _verdicts(settings: Settings) -> list[pl.Expr]:
    chance = pl.when(is_tested(settings)).then("current_p_value").otherwise(1 - pl.col("probability"))
    level = in_force(settings, lambda rule: 1 - rule.threshold if rule.test == "probability" else rule.alpha)
    least = in_force(settings, lambda rule: rule.min_rate_ratio)
    is_near = (chance <= NEAR_FACTOR * level) | (pl.col("rate_ratio_lower") > least)
    findings = {
        names.SIGNAL: pl.col("signals"),
        names.ATTENTION: pl.col("cause").is_not_null(),
        names.FADED: pl.col("first_period_id").is_not_null(),
        names.NOT_JUDGED: ~pl.col("is_judged"),
        names.BORDERLINE: is_near,
        names.NO_SIGNAL: pl.lit(True),
    }
    strengths = {
        names.STRONG: chance <= level / STRONG_FACTOR,
        names.MODERATE: chance <= level / NEAR_FACTOR,
        names.WEAK: chance.is_not_null(),
    }
    return [
        _first_of(findings).alias("finding"),
        pl.when("signals").then(_first_of(strengths)).alias("strength"),
    ]


def _first_of(conditions: Mapping[str, pl.Expr]) -> pl.Expr:
    return pl.coalesce(pl.when(holds).then(pl.lit(name)) for name, holds in conditions.items())


def _excess() -> list[pl.Expr]:
    """The attributable fraction among the exposed, of the events that were seen."""
    observed = pl.when(pl.col("observed_max").is_null(), pl.col("rate_ratio_lower") > 0).then("observed")
    doses = pl.coalesce("compared_doses", "doses").replace(0, None)
    cases = {end: observed * (1 - 1 / pl.col(f"rate_ratio{end}")) for end in _ENDS}
    return [
        *(each.alias(f"excess_cases{end}") for end, each in cases.items()),
        *((1e5 * each / doses).alias(f"excess_per_100k_doses{end}") for end, each in cases.items()),
    ]


def _breaks(looks: pl.DataFrame) -> pl.DataFrame:
    period, is_below = pl.col("period_id"), ~pl.col("signals") & pl.col("doubt").is_null()
    later = looks.filter(pl.col("status") != "no_data", period >= pl.col("first_period_id"))
    last_below = period.filter(is_below).max().fill_null(period.min() - 1)
    return later.group_by(PAIR).agg(
        periods_below=is_below.sum(),
        since_period_id=period.filter(period > last_below, "signals").min(),
    )
