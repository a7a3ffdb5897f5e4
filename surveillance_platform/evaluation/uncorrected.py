"""The baseline with no bias model: each pair's own log likelihood ratio, held against a fixed bar."""

import numpy as np
import polars as pl
from scipy.special import ndtr

from surveillance_platform.analysis.fitting.estimates import estimate_pairs
from surveillance_platform.analysis.fitting.grids import log_likelihood_at
from surveillance_platform.evaluation.design import PAIR
from surveillance_platform.evaluation.scores import spread_over
from surveillance_platform.evaluation.shifting import shift_likelihoods
from surveillance_platform.study import Settings
from surveillance_platform.tables.inputs import LIKELIHOODS

_LOOK = ["period_id", *PAIR]
_POINTS = np.sinh(np.linspace(-6, 6, 601)) / 25  # -8 to 8, and finest near 0


def score_uncorrected(likelihoods: pl.DataFrame, trials: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The scores of `trials`, from the controls' likelihoods at every look."""
    likelihoods = one_for_each_pair(likelihoods)
    least = settings.signal.min_rate_ratio
    scores = []
    for ratio in trials["rate_ratio"].unique().sort():
        estimates = estimate_pairs(shift_likelihoods(likelihoods, ratio))
        tested = estimates if least == 1 else estimate_pairs(shift_likelihoods(likelihoods, ratio / least))
        scores.append(
            estimates.select(
                *_LOOK,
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
    return spread_over(pl.concat(scores), trials)


def one_for_each_pair(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """Overlapping exposures as their totals, and several databases as the product of their likelihoods."""
    likelihoods = likelihoods.with_columns(pl.col("shape").replace("overlap", "counts"))
    several = pl.len().over(_LOOK) > 1
    products = [
        (*look, _POINTS, log_likelihood_at(rows, _POINTS).sum(axis=0))
        for look, rows in likelihoods.filter(several).group_by(_LOOK)
    ]
    if not products:
        return likelihoods
    columns = zip([*_LOOK, "point", "value"], map(list, zip(*products, strict=True)), strict=True)
    profiles = pl.DataFrame(dict(columns)).with_columns(shape=pl.lit("profile"))
    return LIKELIHOODS.conform(pl.concat([likelihoods.filter(~several), LIKELIHOODS.complete(profiles)]))
