"""How alpha is divided among the pairs, after Genovese, Roeder and Wasserman (2006).

    weight = (0.05 + support) / (the mean of 0.05 + support over the pairs with no effect), from 0.5 to 4

`support` is the chance of the pair's effect that related exposures predict (`relatedness.py`). The mean is
over the pair itself and the pairs of other outcomes, each counted by Phi(-score), so real signals add no
alpha. Nothing that sets a weight has seen the pair's own data, as in the cross-weighting of Ignatiadis and
Huber (2021).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr

from surveillance_platform.analysis.sequential import relatedness
from surveillance_platform.analysis.sequential.correlation import shrunk_correlations
from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.tables import LOOK, PAIR
from surveillance_platform.tables.declaration import ANALYSIS
from surveillance_platform.tables.sequential import (
    CONTROL_SCORES,
    MOST_NAMED,
    RELATED_EXPOSURES,
    SEQUENTIAL_TESTS,
)

LEAST_WEIGHT, MOST_WEIGHT = 0.5, 4.0
_BASE = 0.05  # for the effects that no relative shares
# A pair with a weight over the first names the exposures that lend it at least the second of the most lent.
_LEANS, _NOTABLE = 1.1, 0.2
# Each outcome is a fold of its own, unless exposures^2 * outcomes * folds would pass the second.
_FEWEST_FOLDS, _WORK = 10, 2_500_000
_STEPS, _FIGURES = 8, 6
_SHARED = SEQUENTIAL_TESTS.empty().select(*LOOK, "weight", "support", "leaned_on")
# The mean score under a tripled rate. With a mean over 2, a smaller effect would pass for none.
_MEAN = (math.log(3) / (pl.col("bias_sd") ** 2 + 1 / (pl.col("information") + 0.5)).sqrt()).clip(0, 2)
_BIAS_SHARE = 1 - 1 / (1 + pl.col("information") * pl.col("bias_sd") ** 2)


class Shares(NamedTuple):
    """The scores with `weight`, `support` and `leaned_on`; and the rows of `related_exposures`."""

    scores: pl.DataFrame
    related: pl.DataFrame


@dataclass
class Lenders:
    """The latest scores so far, so that an exposure whose data is late or has ended still lends."""

    pairs: pl.DataFrame | None = None
    controls: pl.DataFrame | None = None

    def update(self, scores: pl.DataFrame, controls: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        pairs = scores.select(
            *LOOK,
            "exposure_class",
            "score",
            mean=_MEAN,
            bias_share=_BIAS_SHARE,
            analysis=ANALYSIS.fill_null(""),
        )
        if self.pairs is not None and self.controls is not None:
            pairs = pl.concat([self.pairs, pairs]).unique(PAIR, keep="last", maintain_order=True)
            is_new = pl.col("exposure_id").is_in(scores["exposure_id"].implode())
            controls = pl.concat([self.controls.filter(~is_new), controls.filter(is_new)])
        self.pairs, self.controls = pairs, controls
        return pairs, controls


def share_alpha(scores: pl.DataFrame, controls: pl.DataFrame, lenders: Lenders | None = None) -> Shares:
    """From `calibrated_scores` and `control_scores`. Given `lenders` of earlier periods, it is updated."""
    lenders, shared, related = lenders or Lenders(), [_SHARED], [RELATED_EXPOSURES.empty()]
    by_period = controls.partition_by("period_id", as_dict=True)
    for key, rows in sorted(scores.drop_nulls("score").partition_by("period_id", as_dict=True).items()):
        pairs, latest = lenders.update(rows, by_period.get(key, CONTROL_SCORES.empty()))
        # A pair's analyses share their events, so each analysis is a study of its own.
        for analysis in pairs.partition_by("analysis"):
            if analysis["exposure_id"].n_unique() > 1 and key[0] == analysis["period_id"].max():
                found = _share(analysis, latest, key[0])
                shared.append(found.scores)
                related.append(found.related)
    scores = scores.join(pl.concat(shared), on=LOOK, how="left", maintain_order="left")
    return Shares(scores, RELATED_EXPOSURES.conform(pl.concat(related)))


def _share(pairs: pl.DataFrame, controls: pl.DataFrame, period: int) -> Shares:
    """One analysis at one period. Its `pairs` are in order of period."""
    exposures = pairs.unique("exposure_id", keep="last").sort("exposure_id")
    ids, outcomes = exposures["exposure_id"], pairs["outcome_id"].rank("dense").to_numpy() - 1
    count = int(outcomes.max()) + 1
    folds = min(count, max(_FEWEST_FOLDS, _WORK // (len(ids) ** 2 * count)))
    cells = outcomes % folds, outcomes // folds, ids.search_sorted(pairs["exposure_id"]).to_numpy()
    values, means, biased = np.full((3, folds, -(-count // folds), len(ids)), np.nan)
    values[cells], means[cells], biased[cells] = pairs["score"], pairs["mean"], pairs["bias_share"].sqrt()

    controls, kinds = controls.filter(pl.col("exposure_id").is_in(ids.implode())), _kinds(exposures)
    owners = ids.search_sorted(controls["exposure_id"]).to_numpy()
    sums, sizes = (np.bincount(owners, each, len(ids)) for each in (controls["bias_share"].sqrt(), None))
    correlation = shrunk_correlations(controls, owners, kinds == relatedness.SAME_CLASS)
    scores = relatedness.Scores(values, means, biased, sums / sizes.clip(1), correlation, kinds)
    learned = relatedness.Relatedness(scores)
    weights, supports, lenders = (each[cells] for each in _weigh(scores, learned))

    rows = pairs.select(LOOK).with_columns(
        weight=weights.round(_FIGURES),
        support=supports.round(_FIGURES),
        leaned_on=_named(ids, lenders, weights > _LEANS),
    )
    first, second = np.nonzero(~np.eye(len(ids), dtype=bool))
    related = {
        "period_id": np.full(len(first), period),
        "exposure_id": ids.gather(first),
        "other_exposure_id": ids.gather(second),
        "relatedness": learned.overall()[first, second].round(_FIGURES),
        "bias_correlation": correlation[first, second].round(_FIGURES),
    }
    return Shares(rows.filter(period_id=period), pl.DataFrame(related))


def _kinds(exposures: pl.DataFrame) -> Integers:
    numbers = exposures["exposure_class"].rank("dense").fill_null(0).to_numpy()
    kinds = np.where(numbers[:, None] == numbers, relatedness.SAME_CLASS, relatedness.OTHER_CLASS)
    return np.where(np.minimum.outer(numbers, numbers) == 0, relatedness.NO_CLASS, kinds)


def _weigh(scores: relatedness.Scores, learned: relatedness.Relatedness) -> tuple[Floats, Floats, Integers]:
    """Each pair's weight, its support, and the exposures that lend it most, with -1 for none."""
    shape, folds = scores.values.shape, range(len(scores.values))
    supports, without_each, lenders = np.empty(shape), np.empty((len(folds), *shape)), []
    for own in range(shape[2]):
        related, r = learned.without_folds(own)[:, :, None], scores.correlations(own, is_blind=True)
        own_fold, excess = related[folds, folds], relatedness.others_excess(scores, own, r)
        supports[..., own], of_all = relatedness.predict(own_fold, excess, r)
        lenders.append(_strongest(excess * (own_fold + (1 - own_fold) * of_all[:, :, None])))
        excess = relatedness.others_excess(_at_boundary(scores, own), own, r)
        without_each[..., own], _ = relatedness.predict(related, excess, r)
    is_null = np.nan_to_num(ndtr(-scores.values))
    weights = [
        _scaled(_BASE + supports[k], _BASE + np.delete(without_each[k], k, 0), np.delete(is_null, k, 0))
        for k in folds
    ]
    return np.array(weights), supports, np.stack(lenders, axis=2)


def _scaled(claims: Floats, others: Floats, is_null: Floats) -> Floats:
    """Each claim over the mean of itself and the null `others`, all kept within the limits of a weight."""
    count, mean = is_null.sum(), _BASE
    for _ in range(_STEPS if count else 0):
        mean = (is_null * others.clip(LEAST_WEIGHT * mean, MOST_WEIGHT * mean)).sum() / count
    kept = claims.clip(LEAST_WEIGHT * mean, MOST_WEIGHT * mean)
    return kept * (count + 1) / (count * mean + kept)


def _at_boundary(scores: relatedness.Scores, own: int) -> relatedness.Scores:
    """The scores as they would be if this exposure's were a false alarm: only then does its weight matter."""
    gaps = relatedness.THRESHOLD - scores.values[:, :, own, None]
    return scores._replace(values=scores.values + scores.correlations(own) * gaps)


def _strongest(lent: Floats) -> Integers:
    order = np.argsort(-lent, kind="stable")[:, :, :MOST_NAMED]
    amounts = np.take_along_axis(lent, order, 2)
    return np.where(amounts > _NOTABLE * amounts[:, :, :1].clip(0), order, -1)


def _named(ids: pl.Series, lenders: Integers, leans: np.ndarray) -> pl.Series:
    """Each row's `lenders` as a list of ids, or null."""
    named: list[list[str] | None] = [None] * len(lenders)
    names = ids.to_list()
    for row in np.flatnonzero(leans & (lenders[:, 0] >= 0)).tolist():
        named[row] = [names[each] for each in lenders[row] if each >= 0]
    return pl.Series(named, dtype=pl.List(pl.String))
