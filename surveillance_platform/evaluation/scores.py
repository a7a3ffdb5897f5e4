"""What every method reports at a look, and how a trial's looks add up to its result."""

import polars as pl

from surveillance_platform.analysis.decisions.signals import JUDGED, backed_probability
from surveillance_platform.evaluation.holdout import PLACEMENT
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.evaluation import SET_BY_ALPHA

UNCORRECTED_THRESHOLD = 3.0
TRIAL = ["method", *PLACEMENT, *PAIR, "rate_ratio"]

# A trial signals when `score` passes the method's threshold with a `status` that can. `raised` is the
# probability that the log rate ratio is over 0.
_SCORES = pl.Schema(
    {
        "method": pl.String(),
        "pattern": pl.String(),
        "replicate": pl.Int64(),
        "exposure_id": pl.String(),
        "outcome_id": pl.String(),
        "rate_ratio": pl.Float64(),
        "period_id": pl.Int64(),
        "status": pl.String(),
    }
    | dict.fromkeys(("score", "log_rr", "log_rr_lower", "log_rr_upper", "raised"), pl.Float64())
)


def as_scores(frame: pl.DataFrame) -> pl.DataFrame:
    """Select the columns that all methods share, with nulls for those that this frame lacks."""
    return frame.select(
        (pl.col(name) if name in frame.columns else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in _SCORES.items()
    )


def copy_to_trials(scores: pl.DataFrame, trials: pl.DataFrame) -> pl.DataFrame:
    """Scores that depend only on a pair's own rate ratio, copied to each trial that gives it that ratio."""
    return as_scores(scores.join(trials, on=[*PAIR, "rate_ratio"]))


def threshold_of(method: str, settings: Settings) -> float:
    """The score that `method` must pass under the study's own settings."""
    if method == "uncorrected":
        return UNCORRECTED_THRESHOLD
    if method == "signal_rule" and settings.tested:
        return 1 - settings.signal.alpha
    return 1 - settings.evaluate.alpha if method in SET_BY_ALPHA else settings.signal.threshold


def _probability_rule_scores(scores: pl.DataFrame) -> pl.DataFrame:
    """The scores of `signal_rule` under `test = "probability"`."""
    look = [*TRIAL[1:], "period_id"]
    own = scores.filter(method="pairwise").select(*look, own="score")
    both = scores.filter(pl.col("method").is_in(["factor", "pairwise"])).join(own, on=look, how="left")
    score = backed_probability(pl.col("score"), pl.col("own"))
    return as_scores(both.select(*look, "status", method=pl.lit("signal_rule"), score=score))


def trial_results(scores: pl.DataFrame, looks: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """One row for each method and trial, `signal_rule` included. `looks` numbers each exposure's periods.

    The columns are those of `evaluation_trials`, and `raised` at the last look with data.
    """
    if not settings.tested:
        scores = pl.concat([scores, _probability_rule_scores(scores)])
    thresholds = {method: threshold_of(method, settings) for method in scores["method"].unique()}
    above = pl.col("score") > pl.col("method").replace_strict(thresholds, return_dtype=pl.Float64)
    is_ok = pl.col("status").is_in(JUDGED)
    return (
        scores.join(looks, on=["exposure_id", "period_id"])
        .sort("look")
        .group_by(TRIAL)
        .agg(
            pl.col("log_rr", "log_rr_lower", "log_rr_upper", "raised")
            .filter(pl.col("status") != "no_data")
            .last(),
            highest_score=pl.col("score").filter(is_ok).max(),
            first_look=pl.col("look").filter(above & is_ok).min(),
            blocked=above.any() & ~(above & is_ok).any(),
        )
        .sort(TRIAL)
    )
