"""Error-spending boundaries (Lan and DeMets, 1983), for many pairs and several alphas at once.

With no effect, a pair's scores are standard normal, and each depends on the past through the one before. The
recursion follows, for each score at this look, the chance that the path to it has already crossed.
"""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri

from surveillance_platform.inference.compiled import Floats

ALPHAS = np.array([1e-8, 1e-4, 0.003, 0.02, 0.05, 0.2, 0.6])
_STEP = 0.04
_EDGES = np.arange(-2.5, 8.0, _STEP)
_SCORES = _EDGES[:-1] + _STEP / 2
_MASSES = -np.diff(ndtr(-_EDGES))
_NOISES = np.geomspace(0.03, 1.0, 72)  # sqrt(1 - correlation^2) is rounded to these, so that pairs share work
_BLOCK = 256


def boundaries(correlations: Floats, spent: Floats) -> tuple[Floats, Floats]:
    """For each of `ALPHAS`, as (pair, look, alpha): the score that signals, and the chance of one so far.

    The arguments are (pair, look): each score's correlation with the one before, and the share of alpha that
    may be spent by then. Where that no longer rises the boundary stays where it was, and alpha is overspent.
    A pair's row ends in NaN where it has fewer looks than others.
    """
    noises = np.searchsorted(np.sqrt(_NOISES[1:] * _NOISES[:-1]), np.sqrt(1 - correlations**2))
    paths, of_pair = np.unique(np.stack([noises, np.nan_to_num(spent)], axis=1), axis=0, return_inverse=True)
    blocks = (paths[start : start + _BLOCK] for start in range(0, len(paths), _BLOCK))
    bounds, chances = np.concatenate([_recur(block[:, 0], block[:, 1]) for block in blocks], axis=1)
    return bounds[of_pair.ravel()], chances[of_pair.ravel()]


def least_alpha(scores: Floats, bounds: Floats) -> Floats:
    """The least alpha whose boundary each score reaches. `bounds` is (score, alpha)."""
    knots = np.maximum.accumulate(bounds[:, ::-1], axis=1)
    return ndtr(-_interpolate(scores, knots, -ndtri(ALPHAS[::-1])))


def boundary_at(alphas: Floats, bounds: Floats) -> Floats:
    """The inverse of `least_alpha`."""
    return _interpolate(-ndtri(alphas), -ndtri(ALPHAS[::-1]), bounds[:, ::-1])


def chance_at(alphas: Floats, chances: Floats) -> Floats:
    """The chance of a signal so far at each of `alphas`. `chances` is (row, alpha)."""
    return ndtr(-boundary_at(alphas, -ndtri(chances.clip(max=1 - 1e-9))))


def _interpolate(x: Floats, knots: Floats, values: Floats) -> Floats:
    """Row by row, with a slope of 1 beyond the knots."""
    knots, values = np.broadcast_arrays(knots, values)
    rows, inside = np.arange(len(x)), np.clip(x, knots[:, 0], knots[:, -1])
    left = (knots[:, 1:-1] < inside[:, None]).sum(axis=1)
    share = (inside - knots[rows, left]) / np.maximum(knots[rows, left + 1] - knots[rows, left], 1e-12)
    return values[rows, left] + share * (values[rows, left + 1] - values[rows, left]) + x - inside


@cache
def _looking_back(noise: int) -> Floats:
    """The chance of each earlier score, given each score now, as (earlier, now)."""
    sd = _NOISES[noise]
    # A cell's own width blurs a little too.
    below = ndtr((_EDGES[:, None] - np.sqrt(1 - sd**2) * _SCORES) / np.sqrt(sd**2 - _STEP**2 / 12))
    below[0], below[-1] = 0.0, 1.0
    return np.diff(below, axis=0).round(30)  # subnormal numbers would slow every product


def _recur(noises: Floats, spent: Floats) -> Floats:
    n_pairs, n_looks = spent.shape
    bounds, chances = out = np.full((2, n_pairs, n_looks, len(ALPHAS)), np.nan)
    crossed = np.zeros((n_pairs, len(ALPHAS), len(_SCORES)))
    steps = np.diff(spent, axis=1, prepend=0.0)[:, :, None] * ALPHAS
    for look in range(n_looks):
        live = np.flatnonzero(spent[:, look])
        for noise in np.unique(noises[live, look]) if look else ():
            pairs = live[noises[live, look] == noise]
            earlier = crossed[pairs].reshape(-1, len(_SCORES))
            crossed[pairs] = (earlier @ _looking_back(int(noise))).reshape(len(pairs), len(ALPHAS), -1)
        surviving = np.maximum(1 - crossed[live], 0.0)
        step = steps[live, look]
        bound = np.where(step > 0, _score_with_tail(surviving * _MASSES, step), bounds[live, look - 1])
        crossed[live] = 1 - surviving * np.clip((bound[..., None] - _EDGES[:-1]) / _STEP, 0.0, 1.0)
        bounds[live, look], chances[live, look] = bound, crossed[live] @ _MASSES
    return out


def _score_with_tail(masses: Floats, tails: Floats) -> Floats:
    """The score above which `masses` (pair, alpha, cell) add up to `tails` (pair, alpha)."""
    above = masses[..., ::-1].cumsum(axis=2)[..., ::-1]
    cell = np.maximum((above >= tails[..., None]).sum(axis=2, keepdims=True) - 1, 0)
    excess = np.take_along_axis(above, cell, 2)[..., 0] - tails
    share = excess / np.maximum(np.take_along_axis(masses, cell, 2)[..., 0], 1e-300)
    return _EDGES[cell[..., 0]] + _STEP * np.clip(share, 0.0, 1.0)
