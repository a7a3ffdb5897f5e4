"""The study's own methods, scored on one fold's held-out pairs: both models, and the sequential test."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl
from scipy.special import ndtr

from surveillance_platform.analysis.decisions.signals import signal_probability
from surveillance_platform.analysis.fits.arrays import place_in_matrix
from surveillance_platform.analysis.fits.bias_fit import BiasFit, fit_bias
from surveillance_platform.analysis.fits.effect_problem import at_rank, effect_problem, lay_out
from surveillance_platform.analysis.fits.effect_tables import (
    Sampled,
    effect_quantiles,
    pair_statuses,
    posterior_rows,
)
from surveillance_platform.analysis.fits.summaries import LEVELS
from surveillance_platform.analysis.monitored import period_counts
from surveillance_platform.analysis.sequential.alpha_shares import share_alpha
from surveillance_platform.analysis.sequential.calibration import calibrate
from surveillance_platform.analysis.sequential.maxsprt_counts import maxsprt_inputs
from surveillance_platform.analysis.sequential.scores import score_pairs
from surveillance_platform.analysis.sequential.verdicts import with_own_alphas, with_p_values
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.evaluation.holdout import PLACEMENT, Fold, shift_likelihoods
from surveillance_platform.evaluation.scores import as_scores
from surveillance_platform.inference.sampler import Run, sample
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.effects import EFFECT_QUANTILES


class ModelScores(NamedTuple):
    scores: pl.DataFrame
    converged: list[bool]  # of each fit
    rank_was_lowered: bool


def score_models(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, trials: pl.DataFrame, settings: Settings
) -> ModelScores:
    """Both models' scores for one fold's `trials`, from one period's likelihoods and monitored set.

    The fits are those of `fit_effects`, with the period laid out once, and no table made that is not read.
    """
    matrix = lay_out(likelihoods, monitored)
    if matrix is None:
        raise SurveillanceError("a fold has no pair to evaluate in one of its periods")
    held_out = pl.col("outcome_id").is_in(trials["outcome_id"].unique().to_list())
    bias = fit_bias(likelihoods.filter(~held_out), monitored, settings)
    rank, run = settings.model.rank, Run(*settings.run_length)
    unshifted = effect_problem(matrix, likelihoods, monitored, bias, settings, rank)

    def score(job: tuple[str, pl.DataFrame, pl.DataFrame]) -> pl.DataFrame:
        model, ratios, _ = job
        cells = shift_likelihoods(matrix.cells, ratios)
        if unshifted.model.learns_bias:  # then the controls are in the matrix too
            problem = effect_problem(
                matrix._replace(cells=cells), likelihoods, monitored, bias, settings, rank
            )
        else:
            problem = unshifted._replace(likelihoods=place_in_matrix(cells, unshifted.has_data.shape)[0])
        posterior = sample(at_rank(problem, rank if model == "factor" else 0), run, LEVELS)
        return _scores(Sampled(model, matrix, posterior), bias, settings)

    shifts = _uniform_shifts if _pairs_are_independent(likelihoods, settings) else _distinct_shifts
    jobs = [("factor", *each) for each in _distinct_shifts(trials)]
    jobs += [("pairwise", *each) for each in shifts(trials)]
    fits = in_threads(score, jobs)
    scores = pl.concat(fit.join(served, on=PAIR) for fit, (_, _, served) in zip(fits, jobs, strict=True))
    return ModelScores(
        as_scores(scores),
        [_converged(each) for each in (bias.posterior, *fits)],
        rank != "auto" and unshifted.model.rank < rank,
    )


def _pairs_are_independent(likelihoods: pl.DataFrame, settings: Settings) -> bool:
    """Whether a pair's pairwise posterior is the same whatever the other pairs' rate ratios are."""
    share_a_spread = settings.pooled and likelihoods["database_id"].n_unique() > 1
    overlap = (likelihoods["shape"] == "overlap").any()
    return not (settings.model.inference == "joint" or share_a_spread or overlap)


def _uniform_shifts(trials: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """For each rate ratio: every pair shifted by it, and the trials that this one fit can score."""
    pairs = trials.select(PAIR).unique(maintain_order=True)
    for (ratio,), served in trials.group_by("rate_ratio", maintain_order=True):
        yield pairs.with_columns(rate_ratio=ratio), served


def _distinct_shifts(trials: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """For each distinct placement of the signals: its rate ratios, and the trials that have it."""
    alike: dict[tuple[float, ...], list[pl.DataFrame]] = {}
    for placement in trials.sort(*PLACEMENT, *PAIR).partition_by(PLACEMENT):
        alike.setdefault(tuple(placement["rate_ratio"]), []).append(placement)
    for placements in alike.values():
        yield placements[0].select(*PAIR, "rate_ratio"), pl.concat(placements)


def _scores(sampled: Sampled, bias: BiasFit, settings: Settings) -> pl.DataFrame:
    rows = posterior_rows(sampled, pair_statuses(sampled, bias, settings.model.inference == "joint"))
    quantiles = EFFECT_QUANTILES.empty() if settings.signal.min_rate_ratio == 1 else effect_quantiles(sampled)
    posterior = signal_probability(sampled.model, rows, quantiles, settings)
    return posterior.select(
        *PAIR,
        "period_id",
        "status",
        method=pl.lit(sampled.model),
        score="probability",
        log_rr="theta_mean",
        log_rr_lower="theta_lower",
        log_rr_upper="theta_upper",
        raised="prob_theta_positive",
    )


def _converged(posterior: pl.DataFrame) -> bool:
    return not (posterior["status"] == "not_converged").any()


def score_calibrated_test(
    likelihoods: pl.DataFrame, counts: pl.DataFrame, fold: Fold, settings: Settings
) -> pl.DataFrame:
    """The scores of `signal_rule`: 1 less the least alpha at which the test has signalled so far.

    `counts` are the study's, for each database. A shift leaves the events as they are.
    """
    by_ratio: dict[float, list[pl.DataFrame]] = {ratio: [] for ratio in fold.trials["rate_ratio"].unique()}
    controls = []
    needs_counts = not settings.corrected or settings.signal.min_events > 1
    for (period,), rows in likelihoods.group_by("period_id"):
        monitored = fold.monitored.filter(period_id=period)
        calibration = calibrate(rows, monitored, settings)._replace(overlaps=[])
        controls.append(calibration.control_scores)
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
    shares = (share_alpha(rows, pl.concat(controls)) for rows in placed.partition_by(PLACEMENT))
    tests = pl.concat(with_p_values(each.scores, settings.signal) for each in shares)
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
