"""Reasons to doubt a pair's data at a period. On such data nothing is ruled out, and no signal fades."""

import math

import numpy as np
import polars as pl

from surveillance_platform.analysis.sequential.batch import Batch

_FAR_TOO_FEW = math.log(0.5)


def doubts_of(batch: Batch) -> pl.Series:
    """For each row of `calibrated_scores`: the first reason that holds, or null. None gives a count away."""
    databases, upper = batch["n_databases"], batch["upper_limit"]
    holds = {
        "a database that reported it no longer does": (
            databases < batch.running("n_databases", databases, np.fmax)
        ),
        "its rate ratio has dropped below 1 faster than new data can explain": (
            upper < np.minimum(batch.previous("lower_limit", batch["lower_limit"]), 0.0)
        ),
        "one database shows a risk that the others would rule out": (
            (batch["database_limit"] > np.maximum(upper, 0.0)) & (batch["lower_limit"] <= 0)
        ),
        "it has far fewer events than expected, so some may be missing": upper < _FAR_TOO_FEW,
    }
    reasons = (pl.when(pl.Series(rows)).then(pl.lit(reason)) for reason, rows in holds.items())
    return batch.rows.select(
        pl.when(status="ok").then(pl.coalesce("doubt", *reasons)).alias("doubt")
    ).to_series()
