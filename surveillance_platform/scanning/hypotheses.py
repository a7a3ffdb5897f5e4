"""One row for each branch that has ever alerted: its evidence, and where its review stands."""

import polars as pl

from surveillance_platform.analysis.decisions.findings import SCORE_GROWTH, last_reviews
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.findings import AWAITING, CLOSING, EVIDENCE, RETURNED
from surveillance_platform.tables.scan import HYPOTHESIS


def hypotheses(alerts: pl.DataFrame, reviews: pl.DataFrame) -> pl.DataFrame:
    """From rows of `scan_alerts` and `signal_reviews`. A branch's id is its `outcome_id`.

    The evidence is that of its last alert. If another branch has since taken its place, it awaits no review.
    """
    period, decided = pl.col("period_id"), pl.col("status")
    rows = alerts.with_columns(outcome_id="node_id", score=(2 * pl.col("llr")).sqrt())
    rows = rows.sort("period_id", "alert", "llr")  # of an exposure's analyses, the strongest comes last
    latest = rows.unique(PAIR, keep="last").select(
        *PAIR, stands="alert", part_of="explained_by", latest_period_id=period, latest_p_value="p_value"
    )
    last = last_reviews(reviews).select(*PAIR, "status", "recorded_at", then="score", period_then=period)
    has_grown = (period >= pl.col("period_then")) & (pl.col("score") >= pl.col("then") + SCORE_GROWTH)
    review = (
        pl.when(decided.is_in(CLOSING) & has_grown.any().over(PAIR))
        .then(pl.lit(RETURNED))
        .when(decided.is_null(), pl.col("part_of").is_null())
        .then(pl.lit(AWAITING))
        .otherwise(decided)
    )
    return (
        rows.filter("alert")
        .join(latest, on=PAIR, maintain_order="left")
        .join(last, on=PAIR, how="left", maintain_order="left")
        .with_columns(
            *(pl.lit(None, each.dtype).alias(each.name) for each in EVIDENCE if each.name not in rows),
            first_period_id=period.min().over(PAIR),
            review=review,
        )
        .unique(PAIR, keep="last")
        .with_columns(
            finding=pl.lit(HYPOTHESIS),
            awaits_review=pl.col("review").is_in([AWAITING, RETURNED]).fill_null(False),
            is_under_review=(~decided.is_in(CLOSING)).fill_null(False),
        )
        .with_columns(is_open=pl.col("awaits_review") | pl.col("is_under_review"))
        .sort(~pl.col("awaits_review"), ~pl.col("is_open"), -pl.col("llr"), *PAIR)
    )
