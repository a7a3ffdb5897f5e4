"""Each pair's rate ratio, its interval and its upper limits, by inverting the test.

With C(theta) the chance of data as high as the pair's under an effect theta, averaged over the bias, the
estimate has C = 0.5, and the ends of the 95% interval C = 0.025 and 0.975. No prior on theta enters.

Positive controls show how much of an effect the data sees (after Schuemie and others, 2018):

    log rate ratio in the data = theta * exp(u / 2) + bias

Each pair has its own u, whose distribution is learned from them as that of the bias is from negative ones.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from surveillance_platform.analysis.sequential.curves import (
    GRID,
    information,
    interpolate_rows,
    normalised,
    upper_tails,
)
from surveillance_platform.analysis.sequential.null_bias import EFFECTS, LEAST_TAIL, NullBias, learn_null
from surveillance_platform.inference.arrays import Floats
from surveillance_platform.tables.sequential import LIMIT_SCORES

SEEN_SHARES = np.exp(GRID / 2)
"""exp(u / 2) at each point of the grid."""
_CENTRING_SD = 4.0
_CONTINUITY = 0.5  # events added for the upper end, which would otherwise be too low at small counts
_AT_ONCE = 3  # points of u's grid that are taken as one


def centres_of(curves: Floats) -> Floats:
    """Where each curve peaks or levels off. Centred there, a curve gets the finest part of the grid."""
    return GRID[(curves - 0.5 * (GRID / _CENTRING_SD) ** 2).argmax(axis=1)]


def learn_seen_share(controls: Floats, centres: Floats, true_effects: Floats, bias: NullBias) -> NullBias:
    """The distribution of u, from the positive controls' curves, each centred on its `centres`."""
    of_effects = np.log(np.exp(normalised(controls)) @ bias.masses_with_effects + LEAST_TAIL)
    seen = true_effects[:, None] * SEEN_SHARES - centres[:, None]
    return learn_null(_at(of_effects, seen))


def invert(
    curves: Floats,
    centres: Floats,
    is_counted: NDArray[np.bool_],
    bias: NullBias,
    seen_share: NullBias | None,
) -> dict[str, Floats]:
    """The estimate and limits for `calibrated_scores`, from curves that are centred on `centres`.

    With no events the estimate is minus infinity, and with no information NaN. Where the likelihood has no
    peak and only rises, as with no events in the comparison, the estimate is the median-unbiased one.
    """
    tails = upper_tails(curves)
    raised = upper_tails(curves + _CONTINUITY * is_counted[:, None] * GRID)
    only_rises, only_falls = tails[:, -1] < 0.51, tails[:, 0] > 0.49
    effects, scores = _scores(tails, centres, bias, seen_share)
    lower, with_whole_tie, middle = _effects_at(ndtri([0.025, 0.25, 0.5]), effects, scores).T
    limits = _effects_at(np.array(LIMIT_SCORES), *_scores(raised, centres, bias, seen_share))
    places = (limits[:, 0] - centres + bias.centre).clip(GRID[0], GRID[-1])
    estimates = np.select(
        [only_rises & only_falls, only_falls, only_rises], [np.nan, -np.inf, with_whole_tie], middle
    )
    return {
        "log_rr": estimates,
        "lower_limit": lower,
        "upper_limit": limits[:, 0],
        "upper_limits": limits,
        "limit_information": information(curves, places),
    }


def _scores(
    tails: Floats, centres: Floats, bias: NullBias, seen_share: NullBias | None
) -> tuple[Floats, Floats]:
    """As (curve, point): values of theta, and the normal score of C at each."""
    effects, scores = centres[:, None] + EFFECTS, _normal_scores(tails @ bias.masses_with_effects)
    if seen_share is None:
        return effects, scores
    effects = effects / np.exp(seen_share.centre / 2)
    masses, shares = seen_share.masses.reshape(-1, _AT_ONCE).sum(axis=1), SEEN_SHARES[1::_AT_ONCE]
    chances = sum(
        mass * ndtr(_at(scores, effects * share - centres[:, None]))
        for mass, share in zip(masses, shares, strict=True)
    )
    return effects, _normal_scores(np.asarray(chances))


def _normal_scores(chances: Floats) -> Floats:
    return ndtri(np.maximum.accumulate(chances, axis=1).clip(LEAST_TAIL, 1 - LEAST_TAIL))


def _effects_at(levels: Floats, effects: Floats, scores: Floats) -> Floats:
    """The theta at which each curve's score reaches each level, as (curve, level); infinite if none does."""
    return np.where(levels < scores[:, :1], -np.inf, interpolate_rows(levels, scores, effects, right=np.inf))


def _at(values: Floats, points: Floats) -> Floats:
    """Interpolate each row of `values`, given at `EFFECTS`, at its row of `points`; level beyond them."""
    places = np.interp(points, EFFECTS, np.arange(len(EFFECTS)))
    left = places.astype(np.int64).clip(max=len(EFFECTS) - 2)
    low, high = (np.take_along_axis(values, left + step, axis=1) for step in (0, 1))
    return low + (places - left) * (high - low)
