"""The true parameters of a simulated study, as arrays and as tables."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

DECIMALS = 6


@dataclass(frozen=True)
class Truth:
    """`mu` and `tau` are by exposure; `theta` and `bias` by exposure, then outcome."""

    exposure_ids: Sequence[str]
    outcome_ids: Sequence[str]
    mu: np.ndarray
    tau: np.ndarray
    theta: np.ndarray
    bias: np.ndarray

    @property
    def beta(self) -> np.ndarray:
        return self.theta + self.bias

    def effects_table(self) -> pl.DataFrame:
        return pl.DataFrame(
            {
                "exposure_id": np.repeat(self.exposure_ids, len(self.outcome_ids)),
                "outcome_id": np.tile(self.outcome_ids, len(self.exposure_ids)),
                "theta": self.theta.ravel().round(DECIMALS),
                "beta": self.beta.ravel().round(DECIMALS),
            }
        )

    def bias_table(self) -> pl.DataFrame:
        return pl.DataFrame(
            {"exposure_id": self.exposure_ids, "mu": self.mu.round(DECIMALS), "tau": self.tau.round(DECIMALS)}
        )
