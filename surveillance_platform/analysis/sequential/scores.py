"""Each pair's evidence and rate ratio at one period, against its exposure's null distribution."""

import math
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.analysis.monitored import entering, included_likelihoods
from surveillance_platform.analysis.sequential.calibration import (
    DECIMALS,
    Calibration,
    ExposureCells,
    ExposureNull,
    calibrate,
    cells_by_exposure,
)
from surveillance_platform.analysis.sequential.curves import (
    GAPS,
    GRID,
    information,
    interpolate_rows,
    median_bias,
    upper_tails,
    with_peaks_at,
)
from surveillance_platform.analysis.sequential.intervals import centres_of, invert
from surveillance_platform.analysis.sequential.maxsprt_counts import maxsprt_inputs
from surveillance_platform.analysis.sequential.null_bias import NullBias
from surveillance_platform.analysis.sequential.overlap import bias_shares
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.declaration import NUMBERS
from surveillance_platform.tables.inputs import OF_INTEREST
from surveillance_platform.tables.sequential import CALIBRATED_SCORES, CRITICAL_SCORES, EVIDENCE

POWER = 0.8
_NO_SCORES = CALIBRATED_SCORES.empty().select(*PAIR, *(column.name for column in EVIDENCE))
_TRIAL_ESTIMATES = np.array([0, 0.8, 1.5, 2, 2.5, 3.2, 4, 5.5, 8, 14, 40])  # in SDs of an estimate
_BLOCK = 128  # curves at a time, so that their trials stay in the processor's cache


class PeriodScores(NamedTuple):
    """One period's rows of the tables of these names."""

    calibrated_scores: pl.DataFrame
    systematic_error: pl.DataFrame
    control_scores: pl.DataFrame


def score_period(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, counts: pl.DataFrame, settings: Settings
) -> PeriodScores:
    """`counts` are the period's rows of `pair_counts`."""
    calibration = calibrate(likelihoods, monitored, settings)
    scores = score_pairs(calibration, likelihoods, monitored, settings, with_power=settings.corrected)
    scores = scores.join(maxsprt_inputs(likelihoods, monitored, counts, settings), on=PAIR, how="left")
    scores = scores.join(counts.select(*PAIR, "doubt"), on=PAIR, how="left")
    return PeriodScores(
        CALIBRATED_SCORES.conform(scores), calibration.systematic_error, calibration.control_scores
    )


def score_pairs(
    calibration: Calibration,
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    settings: Settings,
    with_power: bool = False,
) -> pl.DataFrame:
    """The columns of `calibrated_scores` that follow from the likelihoods and the bias."""
    rows = included_likelihoods(likelihoods, monitored, OF_INTEREST)
    origin, is_counted = math.log(settings.signal.min_rate_ratio), (rows["shape"] != "estimate").to_numpy()
    frames = [_NO_SCORES]
    for cells in cells_by_exposure(rows, calibration.databases):
        null = calibration.nulls[cells.exposure]
        null = null if settings.corrected else null.ignoring_bias()
        found = _evidence(cells, null, origin, is_counted[cells.rows], with_power)
        frames.append(
            pl.DataFrame(
                [pl.Series(name, values.round(DECIMALS), nan_to_null=True) for name, values in found.items()]
            ).with_columns(
                pl.col(pl.Array).cast(NUMBERS),
                exposure_id=pl.lit(cells.exposure),
                outcome_id=pl.Series(cells.outcome_ids.tolist(), dtype=pl.String),
                bias_assumed=cells.by_outcome(null.is_assumed[cells.databases]) > 0,
                n_databases=np.bincount(cells.outcomes),
            )
        )
    status = pl.when(pl.col("included").any()).then(pl.lit("ok")).otherwise(pl.lit("no_data"))
    pairs = entering(monitored).filter(role=OF_INTEREST).group_by("period_id", *PAIR, "pair_exposure_id")
    scores = (
        pairs.agg(pl.col("exposure_class").first(), status=status)
        .join(pl.concat(frames, how="diagonal"), on=PAIR, how="left")
        .sort(PAIR)
    )
    return scores.with_columns(
        sibling_correlation=calibration.sibling_correlation,
        effective_analyses=_effective_analyses(scores, calibration, settings),
    )


def _effective_analyses(scores: pl.DataFrame, calibration: Calibration, settings: Settings) -> pl.Series:
    """For each row, the number of independent tests that its pair's analyses amount to.

    Further into the tail, normal scores amount to more tests, so MaxSPRT counts them at each one's own level.
    The calibrated test counts them at alpha. Its scores are more alike in the tail than normal ones, since
    they share their doubt about the bias.
    """
    found = np.ones(len(scores))
    shares = bias_shares(*(scores[name].to_numpy() for name in ("information", "bias_sd")))
    for exposures, overlap in calibration.overlaps:
        rows = scores["exposure_id"].is_in(exposures).arg_true().to_numpy()
        ids, outcomes = np.unique(scores["outcome_id"].gather(rows).to_numpy(), return_inverse=True)
        analyses = scores["exposure_id"].gather(rows).cast(pl.Enum(exposures)).to_physical().to_numpy()
        table = np.full((len(ids), len(exposures)), np.nan)
        table[outcomes, analyses] = shares[rows]
        level = settings.signal.alpha / (1 if settings.corrected else len(exposures))
        found[rows] = overlap.effective_tests(table, level)[outcomes]
    return pl.Series(found.round(2))


def _evidence(
    cells: ExposureCells, null: ExposureNull, origin: float, is_counted: NDArray[np.bool_], with_power: bool
) -> dict[str, Floats]:
    curves, bias = cells.pooled(null.pooling, origin), null.bias
    centres = origin + centres_of(curves)
    centred = cells.pooled(null.pooling, centres)
    found = {
        "score": bias.scores(upper_tails(curves)),
        "information": information(curves, bias.centre),
        "bias_sd": np.full(len(curves), bias.sd),
        **invert(centred, centres, cells.by_outcome(is_counted) > 0, bias, null.seen_share),
    }
    if null.pooling:
        found["database_limit"] = null.pooling.highest_alone(cells.curves()) - bias.centre
    if with_power:
        blocks = np.array_split(curves, len(curves) // _BLOCK + 1)
        found["detectable"] = origin + np.concatenate([_detectable(block, bias) for block in blocks])
    return found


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
    found = interpolate_rows(np.array(CRITICAL_SCORES), *rising, right=np.inf)
    return np.where(np.isnan(found), np.inf, found)
