"""The study's sequential test and its intervals, run over the periods of one fold's held-out pairs."""

import polars as pl
from scipy.special import ndtr

from surveillance_platform.analysis.monitored import period_counts
from surveillance_platform.analysis.sequential.calibration import calibrate
from surveillance_platform.analysis.sequential.counts import maxsprt_inputs
from surveillance_platform.analysis.sequential.scores import score_pairs
from surveillance_platform.analysis.sequential.verdicts import with_own_alphas, with_p_values
from surveillance_platform.evaluation.design import PAIR, PLACEMENT
from surveillance_platform.evaluation.holdout import Fold
from surveillance_platform.evaluation.scores import as_scores
from surveillance_platform.evaluation.shifting import shift_likelihoods
from surveillance_platform.study import Settings


def score_calibrated_test(
    likelihoods: pl.DataFrame, counts: pl.DataFrame, fold: Fold, settings: Settings
) -> pl.DataFrame:
    """The scores of `signal_rule`: 1 less the least alpha at which the test has signalled so far.

    `counts` are the study's, for each database. A shift leaves the events as they are.
    """
    by_ratio: dict[float, list[pl.DataFrame]] = {ratio: [] for ratio in fold.trials["rate_ratio"].unique()}
    needs_counts = not settings.corrected or settings.signal.min_events > 1
    for (period,), rows in likelihoods.group_by("period_id"):
        monitored = fold.monitored.filter(period_id=period)
        calibration = calibrate(rows, monitored, settings)
        held_out = rows.join(fold.trials, on=PAIR, how="semi")
        for ratio, frames in by_ratio.items():
            shifted = shift_likelihoods(held_out, ratio)
            scores = score_pairs(calibration, shifted, monitored, settings)
            if needs_counts:
                inputs = maxsprt_inputs(shifted, monitored, period_counts(counts, period, settings), settings)
                scores = scores.join(inputs, on=PAIR, how="left")
            frames.append(scores)
    alone = pl.concat(
        with_own_alphas(pl.concat(frames), settings.signal).with_columns(rate_ratio=ratio)
        for ratio, frames in by_ratio.items()
    )
    placed = alone.join(fold.trials, on=[*PAIR, "rate_ratio"]).sort("period_id")
    tests = pl.concat(with_p_values(rows, settings.signal) for rows in placed.partition_by(PLACEMENT))
    return as_scores(
        tests.with_columns(
            method=pl.lit("signal_rule"),
            score=1 - pl.col("p_value"),
            raised=pl.Series(ndtr(tests["score"].to_numpy()), nan_to_null=True),
            log_rr=pl.when(pl.col("log_rr").is_finite()).then("log_rr"),
            log_rr_lower="lower_limit",
            log_rr_upper="upper_limit",
        )
    )
