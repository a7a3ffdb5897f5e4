"""The posterior-averaged distribution of the bias: each draw's density, averaged over the draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import exp, lgamma, pi, sqrt

import numpy as np
import polars as pl
from scipy.special import ndtri

from surveillance_platform.report.results import Results

LOOK = ["period_id", "database_id", "exposure_id"]
_DRAWS = 400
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
        score = (bias[:, None] - self.mu) / self.tau
        if self.family == "student_t":
            df = self.degrees_of_freedom
            height = exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / sqrt(df * pi)
            standard = height * (1 + score**2 / df) ** (-(df + 1) / 2)
        elif self.family == "mixture":
            wild = normal_density(score / self.wild_ratio) / self.wild_ratio
            standard = (1 - self.wild_share) * normal_density(score) + self.wild_share * wild
        else:
            standard = normal_density(score)
        return (standard / self.tau).mean(axis=1)

    def quantiles(self, scores: np.ndarray) -> np.ndarray:
        """The quantiles at these normal scores, by integrating the density."""
        bias = self.mu.mean() + np.hypot(np.median(self.tau), self.mu.std()) * _GRID
        mass = self.density(bias) * np.gradient(bias)
        below = mass.cumsum() - mass / 2
        # What lies beyond the grid is split between its two ends.
        below = below / mass.sum() if mass.sum() > 0.9999 else below + (1 - mass.sum()) / 2
        return np.interp(scores, ndtri(below.clip(1e-12, 1 - 1e-12)), bias)


def normal_density(score: np.ndarray) -> np.ndarray:
    # Far tails are cut off before they underflow, which is slow.
    return np.exp(-np.minimum(score**2, 200) / 2) / sqrt(2 * pi)


def bias_distributions(results: Results) -> Iterator[tuple[dict, BiasDistribution]]:
    """Each row of `bias_posterior`, with its panel, and its distribution from evenly thinned draws."""
    columns = ["mu", "tau", "wild_share", "wild_ratio"]
    places = pl.int_range(pl.len())
    thinned = pl.col(columns).filter(places % (pl.len() // _DRAWS).clip(1) == 0)
    draws = results["bias_draws"].group_by(LOOK).agg(thinned)
    rows = results.in_panels(results["bias_posterior"]).join(draws, on=LOOK, nulls_equal=True)
    for row in rows.sort("panel_order", "period_id").iter_rows(named=True):
        arrays = (np.array(row.pop(column), dtype=float) for column in columns)
        yield row, BiasDistribution(row["family"], results.settings.priors.bias_df, *arrays)
