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
    pool,
)
from surveillance_platform.analysis.sequential.counts import maxsprt_inputs
from surveillance_platform.analysis.sequential.curves import (
    GAPS,
    GRID,
    information,
    interpolated,
    median_bias,
    upper_tails,
    with_peaks_at,
)
from surveillance_platform.analysis.sequential.null_bias import NullBias
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.study import Settings
from surveillance_platform.tables.declaration import NUMBERS
from surveillance_platform.tables.inputs import OF_INTEREST
from surveillance_platform.tables.sequential import CALIBRATED_SCORES, CRITICAL_SCORES

POWER = 0.8
_PAIR = ["exposure_id", "outcome_id"]
_NO_SCORES = CALIBRATED_SCORES.empty().select(
    *_PAIR, "score", "information", "bias_sd", "detectable", "upper_limit"
)
_TRIAL_ESTIMATES = np.array([0, 0.8, 1.5, 2, 2.5, 3.2, 4, 5.5, 8, 14, 40])  # in SDs of an estimate
_BLOCK = 128  # curves at a time, so that their trials stay in the processor's cache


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
    frames = [_NO_SCORES]
    for each in curves_by_exposure(cells, origin):
        if null := calibration.nulls.get(each.exposure):
            outcomes, own = each.of_databases(null.databases)
            columns = _evidence(pool(own, null.pooling), null.bias, origin, with_power)
            ids = {"exposure_id": [each.exposure] * len(outcomes), "outcome_id": outcomes.tolist()}
            frames.append(pl.DataFrame(ids | columns, schema_overrides=dict.fromkeys(_PAIR, pl.String)))
    pairs = (
        entering(monitored)
        .lazy()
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
        pairs.join(pl.concat(frames, how="diagonal").lazy(), on=_PAIR, how="left")
        .with_columns(
            status=status.otherwise(pl.lit("ok")), sibling_correlation=calibration.sibling_correlation
        )
        .drop("included")
        .sort(_PAIR)
        .collect()
    )


def _evidence(curves: Floats, bias: NullBias, origin: float, with_power: bool) -> dict[str, pl.Series]:
    tails = upper_tails(curves)
    found = {
        "score": bias.scores(tails),
        "information": information(curves, bias.centre),
        "bias_sd": np.full(len(curves), bias.sd),
    }
    columns = {name: pl.Series(values.round(DECIMALS)) for name, values in found.items()}
    if with_power:
        blocks = np.array_split(curves, len(curves) // _BLOCK + 1)
        detectable = origin + np.concatenate([_detectable(block, bias) for block in blocks])
        columns["detectable"] = pl.Series(detectable.round(DECIMALS)).cast(NUMBERS)
        limits = origin + bias.upper_limits(tails)
        columns["upper_limit"] = pl.Series(limits.round(DECIMALS), nan_to_null=True)
    return columns


def _detectable(curves: Floats, bias: NullBias) -> Floats:
    """As (curve, critical score): the effect that reaches that score with a chance of `POWER`, or infinity.

    Each trial estimate has a score, and a log rate ratio at which so high an estimate has that chance. The
    effect must clear the estimate by that margin and by the bias's own, which add as independent errors.
    """
    centre = bias.centre
    sd = np.sqrt(bias.sd**2 + 1 / (information(curves, centre) + 1))
    places = np.searchsorted(GRID, centre + _TRIAL_ESTIMATES[:, None] * sd).clip(max=len(GRID) - 8)
    tails = upper_tails(with_peaks_at(curves, places))
    above, rows = (tails < POWER).sum(axis=1, dtype=np.uint16).clip(1, len(GRID) - 1), np.arange(len(tails))
    low, high = tails[rows, above - 1], tails[rows, above]
    powered = GRID[above - 1] + GAPS[above - 1] * (POWER - low) / np.maximum(high - low, 1e-300)
    powered = np.where(high < POWER, np.inf, powered).reshape(places.shape)
    margin = np.hypot(powered - GRID[places], centre - bias.quantile(1 - POWER))
    effects = GRID[places] + median_bias(curves, places) - centre + margin
    scores = bias.scores(tails).reshape(places.shape)
    rising = np.maximum.accumulate(scores).T, np.maximum.accumulate(effects).T
    found = interpolated(np.array(CRITICAL_SCORES), *rising, right=np.inf)
    return np.where(np.isnan(found), np.inf, found)
