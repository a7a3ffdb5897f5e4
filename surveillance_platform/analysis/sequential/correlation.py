"""How far the negative controls' scores agree between exposures, and between databases."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri, stdtr

from surveillance_platform.analysis.fitting.bias_fit import ROW
from surveillance_platform.inference.compiled import Floats

_FEWEST = 5  # controls in common, for a correlation


class _Matrix(NamedTuple):
    rows: pl.DataFrame
    correlation: Floats  # row, row
    weight: Floats  # the controls that two rows have in common, less one; 0 if too few, and on the diagonal


def _matrix(scores: pl.DataFrame) -> _Matrix:
    """Correlations of the scores' normal ranks, so that no one wild control can make or break them."""
    rows = scores.select(ROW).unique().sort(ROW)
    cells = scores.join(rows.with_row_index("row"), on=ROW, nulls_equal=True).select(
        "row",
        column=pl.col("outcome_id").rank("dense") - 1,
        level=(pl.col("score").round(6).rank() / (pl.len() + 1)).over("row"),
    )
    values, present = np.zeros((2, len(rows), scores["outcome_id"].n_unique()))
    place = cells["row"].to_numpy(), cells["column"].to_numpy()
    values[place], present[place] = ndtri(cells["level"].to_numpy()), 1.0
    common, sums = present @ present.T, values @ present.T
    products = values @ values.T - sums * sums.T / np.maximum(common, 1)
    squares = values**2 @ present.T - sums**2 / np.maximum(common, 1)
    usable = (common >= _FEWEST) & (np.minimum(squares, squares.T) > 1e-9) & ~np.eye(len(rows), dtype=bool)
    correlation = np.where(usable, products / np.sqrt(np.where(usable, squares * squares.T, 1.0)), 0.0)
    return _Matrix(rows, correlation.clip(-0.999999, 0.999999), np.where(usable, common - 1, 0.0))


def mean_correlation(scores: pl.DataFrame) -> float:
    """Over every two rows of one period's control scores; 0 if no two can be compared."""
    _, correlation, weight = _matrix(scores)
    return float((correlation * weight).sum() / max(weight.sum(), 1.0))


def correlations(scores: pl.DataFrame) -> pl.DataFrame:
    """The columns of `systematic_error` on shared bias, from one period's control scores."""
    rows, correlation, weight = _matrix(scores)
    databases, exposures = (rows[name].fill_null("").to_numpy() for name in ROW)
    weights = {
        "exposure_correlation": weight * (databases[:, None] == databases),
        "database_correlation": weight * (exposures[:, None] == exposures),
    }
    means = {
        name: np.divide(
            (correlation * each).sum(axis=1),
            each.sum(axis=1),
            where=each.any(axis=1),
            out=np.full(len(rows), np.nan),
        )
        for name, each in weights.items()
    }
    chances = [
        _chance(correlation[upper], each[upper])
        for each in weights.values()
        if (upper := np.triu(each) > 0).any()
    ]
    p_value = min(1.0, len(chances) * min(chances)) if chances else None
    return rows.hstack(pl.DataFrame(means, nan_to_null=True)).with_columns(
        shared_p_value=pl.lit(p_value, pl.Float64)
    )


def _chance(correlation: Floats, weight: Floats) -> float:
    """Of a mean correlation so high, or of any one so far from zero, if the rows are independent.

    The second finds bias of opposite signs, as when one drug is a target here and a comparator there.
    """
    of_mean = ndtr(-(correlation * weight).sum() / np.sqrt(weight.sum()))
    of_each = 2 * stdtr(weight - 1, -np.abs(correlation) * np.sqrt((weight - 1) / (1 - correlation**2)))
    return float(2 * min(of_mean, len(weight) * of_each.min()))
