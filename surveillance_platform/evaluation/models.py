"""The platform's own models, fitted at one look with one fold held out."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from surveillance_platform.analysis.decisions.signals import signal_probability
from surveillance_platform.analysis.fitting.bias_fit import fit_bias
from surveillance_platform.analysis.fitting.effect_fit import EffectFit, fit_effects
from surveillance_platform.evaluation.design import PAIR, PLACEMENT
from surveillance_platform.evaluation.scores import spread_over
from surveillance_platform.evaluation.shifting import shift_likelihoods
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.study import Settings


class ModelScores(NamedTuple):
    scores: pl.DataFrame
    converged: list[bool]  # of each fit
    rank_was_lowered: bool


def score_models(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, trials: pl.DataFrame, settings: Settings
) -> ModelScores:
    """Both models' scores for one fold's `trials`, from one period's likelihoods and monitored set."""
    held_out = pl.col("outcome_id").is_in(trials["outcome_id"].unique().to_list())
    bias = fit_bias(likelihoods.filter(~held_out), monitored, settings)
    shifts = _uniform_shifts if _pairs_are_independent(likelihoods, settings) else _distinct_shifts
    jobs = [("factor", *each) for each in _distinct_shifts(trials)]
    jobs += [("pairwise", *each) for each in shifts(trials)]

    def score(job: tuple[str, pl.DataFrame, pl.DataFrame]) -> ModelScores:
        model, ratios, served = job
        fit = fit_effects(shift_likelihoods(likelihoods, ratios), monitored, bias, settings, model)
        posterior, rank = _scores(model, fit, settings), settings.model.rank
        lowered = model == "factor" and rank != "auto" and fit.posterior["fitted_rank"][0] < rank
        return ModelScores(
            spread_over(posterior.join(ratios, on=PAIR), served), [_converged(posterior)], lowered
        )

    scores, converged, lowered = zip(*in_threads(score, jobs), strict=True)
    return ModelScores(pl.concat(scores), sum(converged, [_converged(bias.posterior)]), any(lowered))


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


def _scores(model: str, fit: EffectFit, settings: Settings) -> pl.DataFrame:
    posterior = signal_probability(model, fit.posterior, fit.effect_quantiles, settings)
    return posterior.select(
        *PAIR,
        "period_id",
        "status",
        method=pl.lit(model),
        score="probability",
        log_rr="theta_mean",
        log_rr_lower="theta_lower",
        log_rr_upper="theta_upper",
        raised="prob_theta_positive",
    )


def _converged(posterior: pl.DataFrame) -> bool:
    return not (posterior["status"] == "not_converged").any()
