"""The platform's own models, fitted at one look with one fold held out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.analysis.decisions.signals import signal_probability
from surveillance_platform.analysis.fitting.arrays import place_in_matrix
from surveillance_platform.analysis.fitting.bias_fit import BiasFit, fit_bias
from surveillance_platform.analysis.fitting.effect_problem import at_rank, effect_problem, lay_out
from surveillance_platform.analysis.fitting.effect_tables import (
    Sampled,
    effect_quantiles,
    pair_statuses,
    posterior_rows,
)
from surveillance_platform.analysis.fitting.summaries import LEVELS
from surveillance_platform.errors import SurveillanceError
from surveillance_platform.evaluation.design import PAIR, PLACEMENT
from surveillance_platform.evaluation.scores import as_scores
from surveillance_platform.evaluation.shifting import shift_likelihoods
from surveillance_platform.inference.sampling import Run, sample
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.study import Settings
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
    scores = pl.concat(fits).with_columns(fit=_numbered(fits))
    served = [served for _, _, served in jobs]
    return ModelScores(
        as_scores(scores.join(pl.concat(served).with_columns(fit=_numbered(served)), on=["fit", *PAIR])),
        [_converged(each) for each in (bias.posterior, *fits)],
        rank != "auto" and unshifted.model.rank < rank,
    )


def _numbered(frames: list[pl.DataFrame]) -> np.ndarray:
    """For each row of these frames together, the number of its frame."""
    return np.repeat(np.arange(len(frames)), [len(frame) for frame in frames])


def _pairs_are_independent(likelihoods: pl.DataFrame, settings: Settings) -> bool:
    """Whether a pair's pairwise posterior is the same whatever the other pairs' rate ratios are."""
    share_a_spread = settings.pooled and likelihoods["database_id"].n_unique() > 1
    overlap = (likelihoods["shape"] == "overlap").any()
    return not (settings.model.inference == "joint" or share_a_spread or overlap)


def _uniform_shifts(trials: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Each rate ratio given to every pair at once, with the trials that such a fit serves."""
    pairs = trials.select(PAIR).unique(maintain_order=True)
    for (ratio,), served in trials.group_by("rate_ratio", maintain_order=True):
        yield pairs.with_columns(rate_ratio=ratio), served


def _distinct_shifts(trials: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Each placement of the signals, once however many replicates share it."""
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
