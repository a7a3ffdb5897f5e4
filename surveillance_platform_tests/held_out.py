"""The robust preset on real negative controls, held out as in `surveil evaluate` but with fewer fits."""

import polars as pl

from surveillance_platform.evaluation.baselines import score_calibrated_p, score_maxsprt, why_no_maxsprt
from surveillance_platform.evaluation.holdout import plan_folds
from surveillance_platform.evaluation.scores import trial_results
from surveillance_platform.evaluation.study_methods import score_calibrated_test, score_models
from surveillance_platform.evaluation.summaries import match_false_alarms
from surveillance_platform.inputs import read_source
from surveillance_platform.inputs.study_data import COUNTS
from surveillance_platform.study import parse_settings


def _planned(rows, seed, **sampler):
    pools = "database_id" in rows and rows["database_id"].n_unique() > 1
    settings = parse_settings(
        {
            "preset": "robust",
            "monitor": {"outcomes": [], "negative_controls": "rest"},
            "model": {"databases": "pool" if pools else "single"},
            "signal": {"looks": rows["period_id"].n_unique()},
            "sampler": {"seed": seed, **sampler},
        }
    )
    return settings, *plan_folds(read_source(rows, settings), settings)


def trials_of(rows, seed=1):
    """`evaluation_trials` for the calibrated test and its baseline. Several databases are pooled."""
    settings, likelihoods, folds = _planned(rows, seed)
    scores = [score_calibrated_test(likelihoods, COUNTS.to_frame(), fold, settings) for fold in folds]
    if why_no_maxsprt(likelihoods):
        scores.append(score_calibrated_p(likelihoods, pl.concat(fold.trials for fold in folds), settings))
    else:
        scores += [score_maxsprt(likelihoods, fold.trials, settings) for fold in folds]
    looks = likelihoods.select("exposure_id", "period_id").unique()
    return trial_results(
        pl.concat(scores),
        looks.with_columns(look=pl.col("period_id").rank("dense").over("exposure_id")),
        settings,
    )


def trials_by_database(rows, seed=1):
    """The same for each database alone, stacked."""
    return pl.concat(
        trials_of(each, seed).with_columns(pl.col("exposure_id") + each["database_id"][0])
        for each in rows.partition_by("database_id")
    )


def false_alarms(trials, alpha=0.05, method="signal_rule"):
    nulls = trials.filter(method=method, pattern="scattered", rate_ratio=1)
    return (nulls["highest_score"].fill_null(0) > 1 - alpha).mean()


def nulls_covered(trials):
    """The share of held-out controls whose reported interval, at their last period, holds no effect."""
    nulls = trials.filter(method="signal_rule", pattern="scattered", rate_ratio=1).drop_nulls("log_rr_lower")
    return ((nulls["log_rr_lower"] <= 0) & (nulls["log_rr_upper"] >= 0)).mean()


def mean_power(trials):
    """For each method and pattern: at rate ratios of 1.5, 2 and 4."""
    matched = match_false_alarms(trials, 0.05, 1)["matched_power"].filter(false_alarm_limit=0.05)
    return {key: rows["mean_power"].to_numpy() for key, rows in matched.group_by("method", "pattern")}


def held_out_intervals(rows, seed=1, rate_ratio=1.0, most_folds=None, **sampler):
    """Each model's posterior for each held-out control at the last period, and whether it `covers` 0.

    Each is first shifted by the `rate_ratio`.
    """
    settings, likelihoods, folds = _planned(rows, seed, **sampler)
    last = pl.col("period_id") == pl.col("period_id").max()
    frames = []
    for fold in folds[:most_folds]:
        trials = fold.trials.filter(pattern="scattered", replicate=0).with_columns(rate_ratio=rate_ratio)
        frames.append(
            score_models(likelihoods.filter(last), fold.monitored.filter(last), trials, settings).scores
        )
    covers = (pl.col("log_rr_lower") < 0) & (pl.col("log_rr_upper") > 0)
    return pl.concat(frames).filter(pl.col("status") != "no_data").with_columns(covers=covers)
