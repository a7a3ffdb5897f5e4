"""Log likelihoods at chosen points."""

import math

import numpy as np
import polars as pl

from surveillance_platform.analysis.fitting.arrays import build_likelihoods
from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.inference.likelihood.overlaps import given_others, information_matrix
from surveillance_platform.inference.likelihood.peaks import find_joint_peaks
from surveillance_platform.tables.inputs import LIKELIHOOD_GRID

_DECIMALS = 6  # DuckDB stores such numbers in a third of the space
GRID = np.linspace(math.log(0.1), math.log(10), 41).round(_DECIMALS)
_KEY = ["period_id", "database_id", "exposure_id", "outcome_id"]
_VAGUE_SD = 10.0  # keeps the betas of overlapping exposures finite when one has no events


def separate_likelihoods(likelihoods: pl.DataFrame) -> Likelihoods:
    """One cell for each of one period's rows. Where exposures overlap, the others are held at their peaks."""
    cells = build_likelihoods(likelihoods.with_columns(cell=pl.int_range(pl.len())), len(likelihoods))
    return given_others(cells, find_joint_peaks(cells, _VAGUE_SD)) if len(cells.overlaps.expected) else cells


def independent_shares(likelihoods: pl.DataFrame) -> Floats:
    """The share of each row's information that is left when overlapping exposures are unknown too."""
    shares = np.ones(len(likelihoods))
    if "overlap" not in likelihoods["shape"]:
        return shares
    rows = likelihoods.with_row_index("row").filter(shape="overlap").with_columns(cell=pl.int_range(pl.len()))
    cells = build_likelihoods(rows, len(rows))
    matrix = information_matrix(cells, find_joint_peaks(cells, _VAGUE_SD))
    for outcome in rows.partition_by("database_id", "outcome_id"):
        own = outcome["cell"].to_numpy()
        block = matrix[:, own][own].toarray() + np.eye(len(own)) / _VAGUE_SD**2
        shares[outcome["row"]] = 1 / (np.diag(np.linalg.inv(block)) * np.diag(block))
    return shares


def log_likelihood_at(likelihoods: pl.DataFrame, points: Floats) -> Floats:
    """Each row's log likelihood, up to a constant, as (row, point)."""
    return log_likelihood(separate_likelihoods(likelihoods), np.asarray(points, np.float64)[:, None]).T


def likelihood_grid(likelihoods: pl.DataFrame) -> pl.DataFrame:
    """One period's rows of `likelihood_grid`."""
    rows = likelihoods.sort(_KEY)
    is_given = (rows["shape"] == "profile").to_numpy()
    lengths = np.where(is_given, rows["point"].list.len().to_numpy(), len(GRID)).astype(np.int64)
    given, (points, values) = np.repeat(is_given, lengths), np.empty((2, lengths.sum()))
    if is_given.any():
        points[given], values[given] = rows.filter(is_given)["point", "value"].explode("point", "value")
    if not is_given.all():
        computed = log_likelihood_at(rows.filter(~is_given), GRID)
        points[~given], values[~given] = np.tile(GRID, len(computed)), computed.ravel()
    values -= np.repeat(np.maximum.reduceat(values, lengths.cumsum() - lengths), lengths)
    values.round(_DECIMALS, out=values)
    keys = rows.select(_KEY)[np.repeat(np.arange(len(rows), dtype=np.uint32), lengths)]
    return LIKELIHOOD_GRID.conform(keys.with_columns(point=points, value=values), is_sorted=True)
