"""The posterior-averaged distribution of the bias: each draw's density, averaged over the draws."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from math import exp, lgamma, pi, sqrt
from statistics import NormalDist

import numpy as np
import polars as pl

from surveillance_platform.report.results import BIAS_DRAWS_DRAWN, Results

LOOK = ["period_id", "database_id", "exposure_id"]
# In units of tau: fine near the centre, and far enough out for the heaviest tails.
_GRID = np.sinh(np.linspace(-6, 6, 241))


@dataclass(frozen=True)
class BiasDistribution:
    """Draws of one exposure's bias parameters at one period. The last two are NaN outside `mixture`."""

    family: str
    degrees_of_freedom: int
    mu: np.ndarray
    tau: np.ndarray
    wild_share: np.ndarray
    wild_ratio: np.ndarray

    def density(self, bias: np.ndarray) -> np.ndarray:
        """In the precision of the draws. Single is ample for a figure, and three times as fast."""
        score = (bias.astype(self.mu.dtype)[:, None] - self.mu) / self.tau
        if self.family == "student_t":
            df = self.degrees_of_freedom
            height = exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / sqrt(df * pi)
            standard = height * (1 + score**2 / df) ** (-(df + 1) / 2)
        elif self.family == "mixture":
            wild = normal_density(score / self.wild_ratio) / self.wild_ratio
            standard = (1 - self.wild_share) * normal_density(score) + self.wild_share * wild
        else:
            standard = normal_density(score)
        return (standard @ (1 / self.tau)).astype(float) / len(self.tau)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at these normal scores, by integrating the density."""
        bias = self.mu.mean() + np.hypot(np.median(self.tau), self.mu.std()) * _GRID
        mass = self.density(bias) * np.gradient(bias)
        below = mass.cumsum() - mass / 2
        # What lies beyond the grid is split between its two ends.
        below = below / mass.sum() if mass.sum() > 0.9999 else below + (1 - mass.sum()) / 2
        return np.interp(scores, [*map(NormalDist().inv_cdf, below.clip(1e-12, 1 - 1e-12).tolist())], bias)

    def ends(self) -> np.ndarray:
        """Nearly all of the distribution, but not so much of a heavy tail that its centre is lost."""
        low, left, right, high = self.quantiles(np.array([-3.3, -1, 1, 3.3]))
        return np.array([max(low, left - 2 * (right - left)), min(high, right + 2 * (right - left))])


def normal_density(score: np.ndarray) -> np.ndarray:
    # Far tails are cut off before they underflow, which is slow.
    return np.exp(-np.minimum(score**2, 120) / 2) / sqrt(2 * pi)


def bias_distributions(results: Results, periods: Collection[int]) -> Iterator[tuple[dict, BiasDistribution]]:
    """Each panel's `bias_posterior` at these periods and at its last, with its distribution."""
    columns = ["mu", "tau", "wild_share", "wild_ratio"]
    places = pl.int_range(pl.len())
    thinned = pl.col(columns).filter(places % (pl.len() // BIAS_DRAWS_DRAWN).clip(1) == 0)
    draws = results["bias_draws"].group_by(LOOK).agg(thinned)
    period = pl.col("period_id")
    is_wanted = period.is_in(list(periods)) | (period == period.max().over("panel"))
    rows = (
        results.in_panels(results["bias_posterior"]).filter(is_wanted).join(draws, on=LOOK, nulls_equal=True)
    )
    for row in rows.sort("panel_order", "period_id").iter_rows(named=True):
        arrays = (np.array(row.pop(column), dtype=np.float32) for column in columns)
        yield row, BiasDistribution(row["family"], results.settings.priors.bias_df, *arrays)
