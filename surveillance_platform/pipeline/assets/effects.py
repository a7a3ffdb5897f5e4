"""Stage 2: the effects on the outcomes of interest, under the factor model and under the pairwise one."""

from typing import TYPE_CHECKING

import polars as pl

from surveillance_platform.pipeline.table_asset import converged, table_asset
from surveillance_platform.store.steps import OF_BOTH_MODELS, Rows
from surveillance_platform.study import Settings
from surveillance_platform.tables import Table
from surveillance_platform.tables.effects import FACTOR_POSTERIOR, PAIRWISE_POSTERIOR, RANK_POSTERIOR

if TYPE_CHECKING:
    from surveillance_platform.analysis.fits.effect_fit import EffectFit

POSTERIORS = (FACTOR_POSTERIOR, PAIRWISE_POSTERIOR)

_PAIRS = ["monitored_set.role", "monitored_set.included"]
_EVIDENCE = ["likelihoods.*", *_PAIRS, "bias_draws.mu", "bias_draws.tau", "bias_draws.wild_*"]
LINEAGE = {
    "*_id": ["monitored_set.{}"],
    "*rank": _PAIRS,
    "status": [*_EVIDENCE, "bias_posterior.status"],
    "*": _EVIDENCE,
}


@table_asset(
    outs=[FACTOR_POSTERIOR],
    byproducts={RANK_POSTERIOR: [FACTOR_POSTERIOR]},
    checks=[converged(FACTOR_POSTERIOR)],
    column_lineage=LINEAGE,
)
def factor_posterior(
    likelihoods: pl.DataFrame,
    monitored_set: pl.DataFrame,
    bias_posterior: pl.DataFrame,
    bias_draws: pl.DataFrame,
    settings: Settings,
) -> Rows:
    from surveillance_platform.analysis.fits.effect_fit import BiasFit, fit_effects

    fit = fit_effects(likelihoods, monitored_set, BiasFit(bias_posterior, bias_draws), settings, "factor")
    return Rows(
        {FACTOR_POSTERIOR: fit.posterior, RANK_POSTERIOR: fit.rank_posterior, **_details(fit)}, fit.notes
    )


@table_asset(outs=[PAIRWISE_POSTERIOR], checks=[converged(PAIRWISE_POSTERIOR)], column_lineage=LINEAGE)
def pairwise_posterior(
    likelihoods: pl.DataFrame,
    monitored_set: pl.DataFrame,
    bias_posterior: pl.DataFrame,
    bias_draws: pl.DataFrame,
    settings: Settings,
) -> Rows:
    from surveillance_platform.analysis.fits.effect_fit import BiasFit, fit_effects

    fit = fit_effects(likelihoods, monitored_set, BiasFit(bias_posterior, bias_draws), settings, "pairwise")
    return Rows({PAIRWISE_POSTERIOR: fit.posterior, **_details(fit)}, fit.notes)


@table_asset(outs=OF_BOTH_MODELS, deps=POSTERIORS)
def effect_details() -> None:
    """Reports the tables that both models write to, since an asset can belong to one op only.

    They are `effect_draws`, `effect_quantiles`, `joint_bias_posterior`, `database_effects` and
    `database_spread`. Each model's own op has stored its rows of them.
    """


def _details(fit: "EffectFit") -> dict[Table, pl.DataFrame]:
    return {table: getattr(fit, table.name) for table in OF_BOTH_MODELS}
