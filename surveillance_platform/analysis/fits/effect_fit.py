"""Stage 2: the effects on the outcomes of interest, under the factor model or the pairwise one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import polars as pl

from surveillance_platform.analysis.fits import effect_tables
from surveillance_platform.analysis.fits.bias_fit import BiasFit
from surveillance_platform.analysis.fits.effect_problem import effect_problem, lay_out
from surveillance_platform.analysis.fits.effect_tables import Sampled
from surveillance_platform.analysis.fits.summaries import LEVELS
from surveillance_platform.analysis.monitored import by_analysis
from surveillance_platform.errors import SettingsError, SurveillanceError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.sampler import Run, sample
from surveillance_platform.study import Settings
from surveillance_platform.tables import PAIR, Table, effects
from surveillance_platform.tables.bias import JOINT_BIAS_POSTERIOR
from surveillance_platform.tables.declaration import DECIMALS

POSTERIOR_TABLES = {"factor": effects.FACTOR_POSTERIOR, "pairwise": effects.PAIRWISE_POSTERIOR}


@dataclass(frozen=True)
class EffectFit:
    """One model's rows of each table for one period. A table that the settings do not call for is empty."""

    posterior: pl.DataFrame
    joint_bias_posterior: pl.DataFrame = field(default_factory=JOINT_BIAS_POSTERIOR.empty)
    rank_posterior: pl.DataFrame = field(default_factory=effects.RANK_POSTERIOR.empty)
    database_effects: pl.DataFrame = field(default_factory=effects.DATABASE_EFFECTS.empty)
    database_spread: pl.DataFrame = field(default_factory=effects.DATABASE_SPREAD.empty)
    notes: tuple[str, ...] = ()
    sampled: tuple[Sampled, ...] = field(default=(), repr=False)  # one for each analysis

    @cached_property
    def effect_draws(self) -> pl.DataFrame:
        return _together(effects.EFFECT_DRAWS, [*map(effect_tables.effect_draws, self.sampled)])

    @cached_property
    def effect_quantiles(self) -> pl.DataFrame:
        return _together(effects.EFFECT_QUANTILES, [*map(effect_tables.effect_quantiles, self.sampled)])

    def draws(self, group: str) -> Floats:
        """Every kept draw of "theta" or "beta": chain, draw, exposure, outcome, with ids in sorted order.

        Several analyses give as many draws as the shortest has, and NaN for an outcome that one lacks.
        """
        if not self.sampled:
            raise SurveillanceError("this fit holds no draws")
        exposures, outcomes = (sorted({*self.posterior[name]}) for name in PAIR)
        parts = [np.moveaxis(each.posterior.draws(group), 0, 2) for each in self.sampled]
        size = len(parts[0]), min(part.shape[1] for part in parts)
        draws = np.full((*size, len(exposures), len(outcomes)), np.nan)
        for part, matrix in zip(parts, (each.matrix for each in self.sampled), strict=True):
            rows, columns = (
                np.searchsorted(exposures, matrix.exposures),
                np.searchsorted(outcomes, matrix.outcomes),
            )
            draws[:, :, rows[:, None], columns] = part[:, : size[1]].reshape(*size, len(rows), len(columns))
        return draws

    def without_draws(self) -> Self:
        """Only the summaries, which are small and can be sent between processes."""
        return replace(self, sampled=())


def fit_effects(
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    bias: BiasFit,
    settings: Settings,
    model: str,
    rank: int | None = None,
) -> EffectFit:
    """Fit one period under the "factor" or the "pairwise" model. `rank` replaces the study's.

    Each analysis is fitted apart. The rank's posterior is then their mean, and the spread their widest.
    """
    if model not in POSTERIOR_TABLES:
        raise SettingsError(f'model must be "factor" or "pairwise", not {model!r}')
    if len(analyses := by_analysis(monitored)) < 2:
        return _fit_analysis(likelihoods, monitored, bias, settings, model, rank)
    fits = []
    for rows in analyses:
        own = BiasFit(
            *(each.join(rows, on="exposure_id", how="semi", maintain_order="left") for each in bias)
        )
        fits.append(_fit_analysis(likelihoods, rows, own, settings, model, rank))
    ranks = pl.concat(fit.rank_posterior for fit in fits).group_by("period_id", "rank").sum()
    return EffectFit(
        _together(POSTERIOR_TABLES[model], [fit.posterior for fit in fits]),
        _together(JOINT_BIAS_POSTERIOR, [fit.joint_bias_posterior for fit in fits]),
        ranks.with_columns((pl.col("probability") / pl.col("probability").sum()).round(DECIMALS)).sort(
            "rank"
        ),
        _together(effects.DATABASE_EFFECTS, [fit.database_effects for fit in fits]),
        pl.concat(fit.database_spread for fit in fits).top_k(1, by="spread_median"),
        tuple(dict.fromkeys(note for fit in fits for note in fit.notes)),
        tuple(each for fit in fits for each in fit.sampled),
    )


def _together(table: Table, parts: list[pl.DataFrame]) -> pl.DataFrame:
    return table.conform(pl.concat([table.empty(), *parts]), is_sorted=len(parts) < 2)


def _fit_analysis(
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    bias: BiasFit,
    settings: Settings,
    model: str,
    rank: int | None,
) -> EffectFit:
    if (matrix := lay_out(likelihoods, monitored)) is None:
        return EffectFit(POSTERIOR_TABLES[model].empty())
    asked = (settings.model.rank if rank is None else rank) if model == "factor" else 0
    problem = effect_problem(matrix, likelihoods, monitored, bias, settings, asked)
    run, fitted = Run(*settings.run_length), problem.model
    posterior = sample(problem, run, LEVELS, effect_tables.draws_per_chain(matrix, run.chains))
    sampled = Sampled(model, matrix, posterior)
    rows = effect_tables.posterior_rows(
        sampled, effect_tables.pair_statuses(sampled, bias, fitted.learns_bias)
    )
    ranks = pl.Series("fitted_rank", [None if fitted.learns_rank else fitted.rank] * len(rows), pl.Int64)
    rows = POSTERIOR_TABLES[model].conform(rows.hstack([ranks]), is_sorted=True)
    tables = {}
    if fitted.learns_bias:
        tables["joint_bias_posterior"] = effect_tables.joint_bias_posterior(sampled)
    if fitted.learns_rank:
        tables["rank_posterior"] = effect_tables.rank_posterior(sampled)
    if fitted.n_databases > 1:
        tables["database_spread"] = effect_tables.database_spread(sampled)
    if settings.pooled:
        unpooled = fitted._replace(n_databases=1, n_exposures=len(matrix.rows), rank=0, learns_rank=False)
        unpooled = unpooled._replace(shares_outcomes=False, shares_pairs=False)
        alone = sample(problem._replace(model=unpooled), run, LEVELS)
        tables["database_effects"] = effect_tables.database_effects(sampled, alone, bias)
    notes = []
    if isinstance(asked, int) and fitted.rank < asked:
        notes.append(
            f"Period {matrix.period}: rank {asked} was lowered to {fitted.rank}, the most that a matrix of "
            f"{len(matrix.exposures)} by {len(matrix.outcomes)} (exposures by outcomes of interest) can hold."
        )
    return EffectFit(rows, notes=tuple(notes), sampled=(sampled,), **tables)
