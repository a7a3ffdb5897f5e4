"""The bias families compared on the negative controls, and each control's influence."""

from functools import partial

import polars as pl

from surveillance_platform.analysis.fits.arrays import priors_of, separate_likelihoods
from surveillance_platform.analysis.monitored import included_likelihoods, period_likelihoods
from surveillance_platform.inference.leave_one_out import leave_one_out
from surveillance_platform.inference.likelihood.builder import select_cells
from surveillance_platform.inference.likelihood.forms import Likelihoods
from surveillance_platform.inference.threads import in_threads
from surveillance_platform.study import Settings
from surveillance_platform.tables.bias import BIAS_FAMILY_SCORES, CONTROL_INFLUENCE
from surveillance_platform.tables.inputs import CONTROL

OUTLIER_BELOW = 0.01
_ROW = ["period_id", "database_id", "exposure_id"]
_DECIMALS = 6  # well past the quadrature's accuracy; the digits beyond can depend on the threads of BLAS


def score_bias_families(
    likelihoods: pl.DataFrame, monitored: pl.DataFrame, settings: Settings
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`control_influence` and `bias_family_scores` at each exposure's latest look, from all periods' rows."""
    controls, period = monitored.filter("included", role=CONTROL), pl.col("period_id")
    latest = controls.filter(period == period.max().over("database_id", "exposure_id")).select(_ROW).unique()
    frames = [CONTROL_INFLUENCE.empty()]
    for look in latest["period_id"].unique():
        rows = included_likelihoods(
            period_likelihoods(likelihoods, look, settings), controls.filter(period == look), CONTROL
        )
        cells = separate_likelihoods(rows)
        wanted = (
            rows.select(*_ROW, "outcome_id")
            .with_row_index("cell")
            .join(latest, on=_ROW, how="semi", nulls_equal=True)
        )
        frames += in_threads(
            partial(_score_controls, cells, settings), wanted.sort("cell").partition_by(_ROW)
        )
    influence = CONTROL_INFLUENCE.conform(pl.concat(frames))
    return influence, _family_scores(influence, settings.monitor.min_controls)


def _score_controls(cells: Likelihoods, settings: Settings, controls: pl.DataFrame) -> pl.DataFrame:
    """One exposure's rows of `control_influence`, under every family."""
    scores = leave_one_out(select_cells(cells, controls["cell"].to_numpy()), priors_of(settings))
    scored = pl.concat(
        controls.hstack(pl.DataFrame(left_out._asdict())).with_columns(family=pl.lit(family))
        for family, left_out in scores.items()
    ).with_columns(pl.col(pl.Float64).round(_DECIMALS))
    return CONTROL_INFLUENCE.conform(scored.with_columns(outlier=pl.col("tail_probability") < OUTLIER_BELOW))


def _family_scores(influence: pl.DataFrame, min_controls: int) -> pl.DataFrame:
    score, gain = pl.col("log_score"), pl.col("gain")
    of_normal = score.filter(pl.col("family") == "normal").first().over(*_ROW, "outcome_id")
    by_family = influence.with_columns(gain=score - of_normal).group_by(*_ROW, "family")
    return BIAS_FAMILY_SCORES.conform(
        by_family.agg(
            score.sum().round(_DECIMALS),
            gain.sum().round(_DECIMALS),
            gain_se=(gain.std() * pl.len().sqrt()).round(_DECIMALS),
            n_controls=pl.len(),
            n_outliers=pl.col("outlier").sum(),
        ).with_columns(
            status=pl.when(pl.col("n_controls") < min_controls)
            .then(pl.lit("few_controls"))
            .otherwise(pl.lit("ok"))
        )
    )
