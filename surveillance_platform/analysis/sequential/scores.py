"""Each pair's evidence at one period, against its exposure's null distribution."""

import math

import numpy as np
import polars as pl

from surveillance_platform.analysis.monitored import entering, included_likelihoods
from surveillance_platform.analysis.sequential.calibration import (
    DECIMALS,
    Calibration,
    calibrate,
    curves_by_exposure,
    of_databases,
    pool,
)
from surveillance_platform.analysis.sequential.counts import maxsprt_inputs
from surveillance_platform.analysis.sequential.curves import (
    GRID,
    information,
    median_bias,
    upper_tails,
    with_peak_at,
)
from surveillance_platform.analysis.sequential.null_bias import NullBias
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import OF_INTEREST
from surveillance_platform.tables.sequential import CALIBRATED_SCORES, CRITICAL_SCORES

POWER = 0.8
_PAIR = ["exposure_id", "outcome_id"]
_TRIAL_ESTIMATES = (0.0, 0.8, 1.5, 2.0, 2.5, 3.2, 4.0, 5.5, 8.0, 14.0, 40.0)  # in SDs of an estimate


def score_period(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One period's rows of `calibrated_scores` and `systematic_error`."""
    calibration = calibrate(likelihoods, monitored, settings)
    scores = score_pairs(calibration, likelihoods, monitored, settings, with_power=True)
    counts = maxsprt_inputs(likelihoods, monitored, settings)
    return CALIBRATED_SCORES.conform(scores.join(counts, on=_PAIR, how="left")), calibration.systematic_error


def score_pairs(
    calibration: Calibration,
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    settings: Settings,
    with_power: bool = False,
) -> pl.DataFrame:
    """The calibrated test's own columns of `calibrated_scores`."""
    cells = included_likelihoods(likelihoods, monitored, OF_INTEREST)
    origin = math.log(settings.signal.min_rate_ratio)
    found = ("score", "information", "bias_sd", "detectable", "upper_limit")
    frames = [CALIBRATED_SCORES.empty().select(*_PAIR, *found)]
    for exposure, ids, curves in curves_by_exposure(cells, origin):
        if null := calibration.nulls.get(exposure):
            outcomes, own = of_databases(ids, curves, null.databases)
            pooled, bias = pool(own, null.pooling), null.bias
            tails = upper_tails(pooled)
            columns = {
                "outcome_id": outcomes,
                "score": bias.scores(tails).round(DECIMALS),
                "information": information(pooled, bias.centre).round(DECIMALS),
            }
            if with_power:
                columns["detectable"] = pl.Series(
                    (origin + _detectable(pooled, bias)).round(DECIMALS)
                ).arr.to_list()
                limits = (origin + bias.upper_limits(tails)).round(DECIMALS)
                columns["upper_limit"] = pl.Series(limits, nan_to_null=True)
            frames.append(
                pl.DataFrame(columns).with_columns(
                    exposure_id=pl.lit(exposure), bias_sd=round(bias.sd, DECIMALS)
                )
            )
    pairs = (
        entering(monitored)
        .filter(role=OF_INTEREST)
        .group_by("period_id", *_PAIR)
        .agg(pl.col("included").any())
    )
    status = (
        pl.when(~pl.col("included"))
        .then(pl.lit("no_data"))
        .when(pl.col("score").is_null())
        .then(pl.lit("few_controls"))
    )
    return (
        pairs.join(pl.concat(frames, how="diagonal"), on=_PAIR, how="left")
        .with_columns(
            status=status.otherwise(pl.lit("ok")), sibling_correlation=calibration.sibling_correlation
        )
        .drop("included")
        .sort(_PAIR)
    )


def _detectable(curves: Floats, bias: NullBias) -> Floats:
    """As (curve, critical score): the effect that reaches that score with a chance of `POWER`, or infinity.

    Each trial estimate has a score, and a log rate ratio at which so high an estimate has that chance. The
    effect must clear the estimate by that margin and by the bias's own, which add as independent errors.
    """
    centre, rows = bias.centre, np.arange(len(curves))
    sd = np.sqrt(bias.sd**2 + 1 / (information(curves, centre) + 1))
    scores, effects = np.empty((2, len(curves), len(_TRIAL_ESTIMATES)))
    for trial, distance in enumerate(_TRIAL_ESTIMATES):
        places = np.searchsorted(GRID, centre + distance * sd).clip(max=len(GRID) - 8)
        tails = upper_tails(with_peak_at(curves, places))
        above = (tails < POWER).sum(axis=1).clip(1, len(GRID) - 1)
        low, high = tails[rows, above - 1], tails[rows, above]
        powered = GRID[above - 1] + np.diff(GRID)[above - 1] * (POWER - low) / np.maximum(high - low, 1e-300)
        margin = np.hypot(
            np.where(high < POWER, np.inf, powered) - GRID[places], centre - bias.quantile(1 - POWER)
        )
        scores[:, trial] = bias.scores(tails)
        effects[:, trial] = GRID[places] + median_bias(curves, places) - centre + margin
    scores, effects = np.maximum.accumulate(scores, axis=1), np.maximum.accumulate(effects, axis=1)
    found = [np.interp(CRITICAL_SCORES, *each, right=np.inf) for each in zip(scores, effects, strict=True)]
    return np.nan_to_num(found, nan=np.inf, posinf=np.inf).reshape(len(curves), len(CRITICAL_SCORES))
