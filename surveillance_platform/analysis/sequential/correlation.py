"""How far the negative controls' scores agree between exposures, and between databases."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri, stdtr

from surveillance_platform.inference.arrays import Floats, Integers

_FEWEST = 5  # controls in common, for a correlation
_TRUE_CORRELATIONS = np.linspace(-0.9, 0.9, 19)
_FIRST_GUESS = (np.abs(_TRUE_CORRELATIONS) < 0.05) + 1 / len(_TRUE_CORRELATIONS)  # in couples: one is at 0
_STEPS = 20


class ControlScores(NamedTuple):
    """The scores of one exposure's controls, in one database or (with None) pooled over all."""

    database: str | None
    exposure: str
    outcomes: NDArray[np.object_]
    scores: Floats
    bias_shares: Floats


def _normal_ranks(scores: Floats) -> Floats:
    _, places, ties = np.unique(scores.round(6), return_inverse=True, return_counts=True)
    return ndtri((ties.cumsum() - (ties - 1) / 2)[places] / (len(scores) + 1))


def in_columns(rows: Sequence[ControlScores], values: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Each row's values in a column for each control, with 0 where it has none; and 1 where it has one."""
    outcomes = np.array(sorted({outcome for row in rows for outcome in row.outcomes}), object)
    table, present = np.zeros((2, len(rows), len(outcomes)))
    for number, (row, own) in enumerate(zip(rows, values, strict=True)):
        place = number, outcomes.searchsorted(row.outcomes)
        table[place], present[place] = own, 1.0
    return table, present


def correlation_matrix(rows: Sequence[ControlScores]) -> tuple[Floats, Floats]:
    """Correlations of the scores' normal ranks, which are robust to an outlier, and a weight for each.

    The weight is the number of controls in common, less one. It is 0 if they are too few, and on the
    diagonal.
    """
    return _correlations(*in_columns(rows, [_normal_ranks(row.scores) for row in rows]))


def _correlations(values: Floats, present: Floats) -> tuple[Floats, Floats]:
    common, sums = present @ present.T, values @ present.T
    products = values @ values.T - sums * sums.T / np.maximum(common, 1)
    squares = values**2 @ present.T - sums**2 / np.maximum(common, 1)
    usable = (common >= _FEWEST) & (np.minimum(squares, squares.T) > 1e-9) & ~np.eye(len(values), dtype=bool)
    correlation = np.where(usable, products / np.sqrt(np.where(usable, squares * squares.T, 1.0)), 0.0)
    return correlation.clip(-0.999999, 0.999999), np.where(usable, common - 1, 0.0)


def shrunk_correlations(controls: pl.DataFrame, owners: Integers, in_class: NDArray[np.bool_]) -> Floats:
    """The posterior mean correlation of each two exposures. `owners` numbers those of `control_scores`.

    A few dozen controls give a noisy correlation, and the noise of many exposures adds up. So the spread of
    the true ones is learned (empirical Bayes, by EM), for the couples that are `in_class` and for the rest.
    """
    scores, places = controls["score"].to_numpy(), controls["outcome_id"].rank("dense").to_numpy() - 1
    values, present = np.zeros((2, len(in_class), controls["outcome_id"].n_unique()))
    present[owners, places] = 1.0
    for each in np.unique(owners):
        values[each, places[owners == each]] = _normal_ranks(scores[owners == each])
    correlation, weight = _correlations(values, present)
    found = np.zeros(weight.shape)
    for group in (in_class, ~in_class):
        couples = np.triu(group & (weight > 0))
        errors = np.arctanh(correlation[couples, None].clip(-0.95, 0.95)) - np.arctanh(_TRUE_CORRELATIONS)
        log_likelihoods = -0.5 * (weight[couples, None] - 2) * errors**2
        likelihoods, prior = np.exp(log_likelihoods - log_likelihoods.max(1, keepdims=True)), _FIRST_GUESS
        for _ in range(_STEPS):
            prior = _FIRST_GUESS + prior * (likelihoods.T @ (1 / (likelihoods @ prior)))
        found[couples] = likelihoods @ (prior * _TRUE_CORRELATIONS) / (likelihoods @ prior)
    return found + found.T


def mean_correlation(groups: Iterable[Sequence[ControlScores]]) -> float:
    """The weighted mean correlation over all pairs of rows in a group, or 0 if no two can be compared."""
    matrices = [correlation_matrix(rows) for rows in groups]
    total = sum((correlation * weight).sum() for correlation, weight in matrices)
    return float(total / max(sum(weight.sum() for _, weight in matrices), 1.0))


def correlations(rows: Sequence[ControlScores], analyses: Mapping[str, str]) -> dict[str, Floats]:
    """The columns of `systematic_error` on shared bias, with NaN for null, from one period's scores.

    `analyses` names each exposure's. Two analyses of one exposure share their events, so are not compared.
    """
    correlation, weight = correlation_matrix(rows)
    databases = np.array([row.database or "" for row in rows])
    exposures = np.array([row.exposure for row in rows])
    kinds = np.array([analyses[row.exposure] for row in rows])
    weights = {
        "exposure_correlation": weight * (databases[:, None] == databases) * (kinds[:, None] == kinds),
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
    p_value = min(1.0, len(chances) * min(chances)) if chances else np.nan
    return means | {"shared_p_value": np.full(len(rows), p_value)}


def _chance(correlation: Floats, weight: Floats) -> float:
    """The p-value of independence, from both the mean correlation and the most extreme one (Bonferroni).

    The second finds bias of opposite signs, as when one drug is a target here and a comparator there.
    """
    of_mean = ndtr(-(correlation * weight).sum() / np.sqrt(weight.sum()))
    of_each = 2 * stdtr(weight - 1, -np.abs(correlation) * np.sqrt((weight - 1) / (1 - correlation**2)))
    return float(2 * min(of_mean, len(weight) * of_each.min()))
