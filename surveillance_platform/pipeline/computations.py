"""The functions that tasks run: stored frames in, a call to `analysis`, frames out.

The samplers are imported on first use, so a process that only plans or watches never loads Numba.
"""

from datetime import UTC, datetime

import polars as pl

from surveillance_platform.analysis import derived
from surveillance_platform.analysis.decisions import signals
from surveillance_platform.analysis.fitting.rank_sensitivity import rank_sensitivity
from surveillance_platform.pipeline.stage import Computed, Frames
from surveillance_platform.study import Settings


def given(frames: Frames, ready: Frames) -> Computed:
    return Computed(ready)


def describe_likelihoods(frames: Frames) -> Computed:
    from surveillance_platform.analysis.fitting.estimates import estimate_pairs
    from surveillance_platform.analysis.fitting.grids import likelihood_grid

    rows = frames["likelihoods"]
    return Computed({"likelihood_grid": likelihood_grid(rows), "pair_estimates": estimate_pairs(rows)})


def bias(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.fitting.bias_fit import fit_bias

    fit = fit_bias(frames["likelihoods"], frames["monitored_set"], settings)
    return Computed({"bias_posterior": fit.posterior, "bias_draws": fit.draws})


def effects(frames: Frames, settings: Settings, model: str, rank: int | None = None) -> Computed:
    from surveillance_platform.analysis.fitting.bias_fit import BiasFit
    from surveillance_platform.analysis.fitting.effect_fit import fit_effects

    stored = BiasFit(frames["bias_posterior"], frames["bias_draws"])
    fit = fit_effects(frames["likelihoods"], frames["monitored_set"], stored, settings, model, rank)
    tables = {
        f"{model}_posterior": fit.posterior,
        "effect_draws": fit.effect_draws,
        "effect_quantiles": fit.effect_quantiles,
        "joint_bias_posterior": fit.joint_bias_posterior,
        "rank_posterior": fit.rank_posterior,
        "database_effects": fit.database_effects,
        "database_spread": fit.database_spread,
    }
    return Computed(tables, tuple(fit.notes))


def own_rank(frames: Frames, settings: Settings) -> Computed:
    return Computed({"rank_sensitivity": rank_sensitivity(frames["factor_posterior"], {}, settings)})


def other_rank(frames: Frames, settings: Settings, rank: int) -> Computed:
    fit = effects(frames, settings, "factor", rank)
    both = rank_sensitivity(frames["factor_posterior"], {rank: fit.frames["factor_posterior"]}, settings)
    return Computed({"rank_sensitivity": both.filter(rank=rank)}, fit.notes)


def heatmap(frames: Frames) -> Computed:
    return Computed({"probability_heatmap": derived.probability_heatmap(*_posteriors(frames))})


def precision(frames: Frames) -> Computed:
    return Computed({"endpoint_precision": derived.endpoint_precision(*_posteriors(frames))})


def bias_scores(frames: Frames, settings: Settings) -> Computed:
    from surveillance_platform.analysis.fitting.bias_scores import score_bias_families

    influence, scores = score_bias_families(frames["likelihoods"], frames["monitored_set"], settings)
    return Computed({"control_influence": influence, "bias_family_scores": scores})


def decisions(frames: Frames, settings: Settings) -> Computed:
    evidence = (*_posteriors(frames), frames["effect_quantiles"], settings)
    found = signals.find_signals(*evidence)
    latest = latest_fitted_period(frames["periods"])
    return Computed(
        {
            "signals": found,
            "needs_attention": signals.find_needing_attention(*evidence),
            "signal_history": signals.update_history(
                frames["signal_history"], found, latest, datetime.now(UTC)
            ),
        }
    )


def latest_fitted_period(periods: pl.DataFrame) -> int | None:
    """From the table `periods`."""
    return max(periods.filter(pl.col("status") != "missing")["period_id"], default=None)


def _posteriors(frames: Frames) -> tuple[pl.DataFrame, pl.DataFrame]:
    return frames["factor_posterior"], frames["pairwise_posterior"]
