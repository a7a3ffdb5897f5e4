"""OHDSI's calibrated p-value (Schuemie and others, 2014): the baseline where there are no counts."""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from surveillance_platform.analysis.fitting.estimates import estimate_pairs
from surveillance_platform.analysis.sequential.empirical_null import fit_null_to_estimates
from surveillance_platform.evaluation.scores import spread_over
from surveillance_platform.evaluation.uncorrected import one_for_each_pair
from surveillance_platform.study import Settings

_LARGEST = np.log(100)  # as in EmpiricalCalibration, a control's estimate beyond this is not used


def score_calibrated_p(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """1 less the one-sided p-value at each period, with no allowance for the other periods."""
    estimates = estimate_pairs(one_for_each_pair(likelihoods))
    estimates = estimates.join(trials.select("outcome_id", "fold").unique(), on="outcome_id")
    ratios = trials.select(pl.col("rate_ratio").unique())
    frames = []
    for rows in estimates.partition_by("period_id", "exposure_id"):
        for held_out in rows.partition_by("fold"):
            controls = rows.filter(pl.col("fold") != held_out["fold"][0], pl.col("log_rr").abs() <= _LARGEST)
            enough = len(controls) >= settings.monitor.min_controls
            null = (
                fit_null_to_estimates(*controls.select("log_rr", "se_log_rr").to_numpy().T)
                if enough
                else None
            )
            mean, sd = (pl.lit(value, pl.Float64) for value in null or (None, None))
            frames.append(
                held_out.drop("fold")
                .join(ratios, how="cross")
                .with_columns(
                    log_rr=pl.col("log_rr") + pl.col("rate_ratio").log() - mean,
                    sd=(pl.col("se_log_rr") ** 2 + sd**2).sqrt(),
                    status=pl.lit("ok" if null else "no_null"),
                )
            )
    rows = pl.concat(frames)
    estimate, spread = rows["log_rr"].to_numpy(), rows["sd"].to_numpy()
    columns = {
        "score": ndtr((estimate - np.log(settings.signal.min_rate_ratio)) / spread),
        "raised": ndtr(estimate / spread),
        "log_rr_lower": estimate - ndtri(0.975) * spread,
        "log_rr_upper": estimate + ndtri(0.975) * spread,
    }
    return spread_over(
        rows.with_columns(*pl.DataFrame(columns, nan_to_null=True), method=pl.lit("calibrated_p")), trials
    )
