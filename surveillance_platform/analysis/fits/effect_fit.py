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
from surveillance_platform.errors import SettingsError, SurveillanceError
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.sampler import Run, sample
from surveillance_platform.study import Settings
from surveillance_platform.tables import effects
from surveillance_platform.tables.bias import JOINT_BIAS_POSTERIOR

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
    sampled: Sampled | None = field(default=None, repr=False)

    @cached_property
    def effect_draws(self) -> pl.DataFrame:
        return effect_tables.effect_draws(self.sampled) if self.sampled else effects.EFFECT_DRAWS.empty()

    @cached_property
    def effect_quantiles(self) -> pl.DataFrame:
        sampled = self.sampled
        return effect_tables.effect_quantiles(sampled) if sampled else effects.EFFECT_QUANTILES.empty()

    def draws(self, group: str) -> Floats:
        """Every kept draw of "theta" or "beta": chain, draw, exposure, outcome, with ids in sorted order."""
        if self.sampled is None:
            raise SurveillanceError("this fit holds no draws")
        matrix, by_series = self.sampled.matrix, self.sampled.posterior.draws(group)
        draws = np.moveaxis(by_series, 0, 2).astype(np.float64, order="C")
        return draws.reshape(*draws.shape[:2], len(matrix.exposures), len(matrix.outcomes))

    def without_draws(self) -> Self:
        """Only the summaries, which are small and can be sent between processes."""
        return replace(self, sampled=None)


def fit_effects(
    likelihoods: pl.DataFrame,
    monitored: pl.DataFrame,
    bias: BiasFit,
    settings: Settings,
    model: str,
    rank: int | None = None,
) -> EffectFit:
    """Fit one period under the "factor" or the "pairwise" model. `rank` replaces the study's."""
    if model not in POSTERIOR_TABLES:
        raise SettingsError(f'model must be "factor" or "pairwise", not {model!r}')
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
    return EffectFit(rows, notes=tuple(notes), sampled=sampled, **tables)
