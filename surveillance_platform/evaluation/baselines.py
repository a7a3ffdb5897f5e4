"""The methods that a study's own are compared with: uncorrected, MaxSPRT, and the calibrated p-value."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform.analysis.sequential.empirical_null import fit_null_to_estimates
from surveillance_platform.analysis.sequential.maxsprt import NO_BIAS, Null, running_p_values
from surveillance_platform.analysis.sequential.maxsprt_counts import (
    IS_BINOMIAL,
    WITHOUT_COUNTS,
    looks_of,
    null_of,
    plain_counts,
)
from surveillance_platform.evaluation.holdout import shift_likelihoods
from surveillance_platform.evaluation.scores import copy_to_trials
from surveillance_platform.study import Settings
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.inputs import LIKELIHOODS

_POINTS = np.sinh(np.linspace(-6, 6, 601)) / 25  # -8 to 8, and finest near 0

_LEFT_OUT = "Both forms of MaxSPRT are left out:"

_LARGEST = np.log(100)  # as in EmpiricalCalibration, a control's estimate beyond this is not used


def score_uncorrected(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Score `trials` by each pair's own log likelihood ratio at every look, with no model of bias."""
    likelihoods = _one_for_each_pair(likelihoods)
    least = settings.signal.min_rate_ratio
    scores = []
    for ratio in trials["rate_ratio"].unique().sort():
        estimates = estimate_pairs(shift_likelihoods(likelihoods, ratio))
        tested = estimates if least == 1 else estimate_pairs(shift_likelihoods(likelihoods, ratio / least))
        scores.append(
            estimates.select(
                *LOOK,
                method=pl.lit("uncorrected"),
                rate_ratio=ratio,
                status=pl.lit("ok"),
                score=tested["log_likelihood_ratio"],
                log_rr="log_rr",
                log_rr_lower=pl.col("log_rr_lower").fill_null(-np.inf),
                log_rr_upper=pl.col("log_rr_upper").fill_null(np.inf),
                raised=ndtr(np.sqrt(2 * estimates["log_likelihood_ratio"].to_numpy())),
            )
        )
    return copy_to_trials(pl.concat(scores), trials)


def _one_for_each_pair(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """Reduce overlapping exposures to their totals, and several databases to their likelihoods' product."""
    likelihoods = likelihoods.with_columns(pl.col("shape").replace("overlap", "counts"))
    several = pl.len().over(LOOK) > 1
    products = [
        (*look, _POINTS, log_likelihood_at(rows, _POINTS).sum(axis=0))
        for look, rows in likelihoods.filter(several).group_by(LOOK)
    ]
    if not products:
        return likelihoods
    columns = zip([*LOOK, "point", "value"], map(list, zip(*products, strict=True)), strict=True)
    profiles = pl.DataFrame(dict(columns)).with_columns(shape=pl.lit("profile"))
    return LIKELIHOODS.conform(pl.concat([likelihoods.filter(~several), LIKELIHOODS.complete(profiles)]))


def why_no_maxsprt(likelihoods: pl.DataFrame) -> str | None:
    """A sentence on why MaxSPRT cannot be run on all these pairs, or None if it can."""
    lacking = sorted(set(WITHOUT_COUNTS) & set(likelihoods["shape"]))
    if lacking:
        shapes = " and ".join(f"{shape}s" for shape in lacking)
        return f"{_LEFT_OUT} they are run on counts here, and the study has {shapes}."
    if likelihoods.select((IS_BINOMIAL & (pl.len().over(LOOK) > 1)).any()).item():
        return f"{_LEFT_OUT} counts against a comparator cannot be added up over databases."
    if likelihoods.select((IS_BINOMIAL.n_unique().over(PAIR) > 1).any()).item():
        return f"{_LEFT_OUT} a pair has a comparator at some periods and expected counts at others."
    return None


def maxsprt_notes(likelihoods: pl.DataFrame) -> list[str]:
    """Sentences on how these likelihoods are turned into the plain counts that MaxSPRT needs."""
    is_masked = pl.col("observed_max").is_not_null() | pl.col("comparator_observed_max").is_not_null()
    notes = {
        "MaxSPRT takes a masked count as the middle of its range, rounded down.": is_masked,
        "MaxSPRT adds up the databases' counts.": pl.len().over(LOOK) > 1,
    }
    return [note for note, holds in notes.items() if likelihoods.select(holds.any()).item()]


def score_maxsprt(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Score one fold's `trials` by both forms of MaxSPRT: 1 less the least alpha that has yet signalled."""
    counts = plain_counts(likelihoods)
    held_out = pl.col("outcome_id").is_in(trials["outcome_id"].unique().to_list())
    nulls = {
        key: null_of(controls)
        for key, controls in counts.filter(~held_out).group_by("exposure_id", "period_id")
        if controls.height >= settings.monitor.min_controls
    }
    rows = []
    for (exposure, outcome), pair in counts.filter(held_out).group_by(PAIR):
        periods = pair["period_id"].to_list()
        methods: dict[str, Sequence[Null | None]] = {
            "maxsprt": [NO_BIAS] * len(periods),
            "calibrated_maxsprt": [nulls.get((exposure, period)) for period in periods],
        }
        for ratio in trials["rate_ratio"].unique():
            looks = looks_of(pair, settings.signal.min_rate_ratio / ratio)
            for method, each in methods.items():
                p_values = running_p_values(looks, pair["observed"].to_numpy(), each)
                rows += [
                    (method, exposure, outcome, ratio, period, "ok", 1 - p)
                    for period, p in zip(periods, p_values, strict=True)
                ]
    columns = ["method", *PAIR, "rate_ratio", "period_id", "status", "score"]
    return copy_to_trials(pl.DataFrame(rows, columns, orient="row"), trials)


def score_calibrated_p(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Score `trials` by 1 less OHDSI's one-sided calibrated p-value (Schuemie and others, 2014).

    This is the baseline where there are no counts. It makes no allowance for testing at several periods.
    """
    estimates = estimate_pairs(_one_for_each_pair(likelihoods))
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
    return copy_to_trials(
        rows.with_columns(*pl.DataFrame(columns, nan_to_null=True), method=pl.lit("calibrated_p")), trials
    )
