"""Summaries of draws, as the columns that the tables share."""

from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from surveillance_platform.inference.summary import Summary
from surveillance_platform.tables.declaration import DECIMALS
from surveillance_platform.tables.effects import QUANTILE_LEVELS

LEVELS = np.array([0.5, 0.025, 0.975, *QUANTILE_LEVELS])
Columns = dict[str, Any]


def describe(prefix: str, summary: Summary) -> Columns:
    values = summary.mean, summary.sd, *summary.quantiles[:, :3].T
    names = "mean", "sd", "median", "lower", "upper"
    return {f"{prefix}_{name}": column for name, column in zip(names, values, strict=True)}


def rounded(values: NDArray[Any]) -> NDArray[np.float64]:
    """Round to `DECIMALS`, which takes a third of the storage. No scale or other nonzero value becomes 0."""
    steps = np.multiply(values, 10.0**DECIMALS, dtype=np.float64, order="C")
    is_small = np.abs(steps) < 1.0
    steps[is_small] = np.sign(steps[is_small])
    return np.asarray(np.divide(np.rint(steps, out=steps), 10.0**DECIMALS, out=steps))


def fine_quantiles(summary: Summary) -> pl.Series:
    return pl.Series(rounded(summary.quantiles[:, 3:])).arr.to_list()


def worst_diagnostics(*summaries: Summary) -> Columns:
    """Each row's worst ESS and R-hat over these summaries. A chain that never moved has an ESS of 0."""
    rhat = np.max([summary.rhat for summary in summaries], axis=0)
    return {
        "ess_bulk": np.nan_to_num(np.min([summary.ess_bulk for summary in summaries], axis=0)),
        "ess_tail": np.nan_to_num(np.min([summary.ess_tail for summary in summaries], axis=0)),
        "rhat": np.where(np.isnan(rhat), np.inf, rhat),
    }


def statuses(
    has_data: NDArray[np.bool_] | bool, calibrated: NDArray[np.bool_], converged: NDArray[np.bool_]
) -> list[str]:
    faults = [np.logical_not(has_data) | np.zeros_like(calibrated), ~converged, ~calibrated]
    return np.select(faults, ["no_data", "not_converged", "few_controls"], "ok").tolist()
