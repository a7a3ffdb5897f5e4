"""Error-spending boundaries (Lan and DeMets, 1983), for many pairs and several alphas at once.

With no effect, a pair's scores are standard normal, and each depends on the past through the one before. The
recursion follows, for each score at this look, the chance that the path to it has already crossed.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from surveillance_platform.inference.arrays import Floats, Integers, Singles

ALPHAS = np.array([1e-8, 1e-4, 0.003, 0.02, 0.05, 0.2, 0.6])
_STEP = 0.04
_EDGES = np.arange(-2.5, 8.0, _STEP)
_SCORES = _EDGES[:-1] + _STEP / 2
_CELLS = np.arange(len(_SCORES), dtype=np.int16)
_MASSES = -np.diff(ndtr(-_EDGES))
_NOISES = np.geomspace(0.03, 1.0, 72)  # sqrt(1 - correlation^2) is rounded to these, so that pairs share work
_NOT_TESTED = len(_NOISES)  # in place of a noise, for a pair that is not tested at this look
_REACH = 8.5  # in SDs of the noise, beyond which lies a chance of 1e-17
_BLOCK, _TILE = 256, 44


class Paths(NamedTuple):
    """The recursion so far, for some of the distinct histories of correlations and spending that pairs have.

    `crossed` has, for each path and alpha in turn, only the cells under its boundary: in the rest it is 1.
    It is kept in single precision, since a network has a hundred thousand paths.
    """

    bounds: Floats
    crossed: Singles


_UNTESTED = Paths(np.full((1, len(ALPHAS)), np.inf), np.zeros(len(ALPHAS) * len(_SCORES), np.float32))


def next_look(
    blocks: list[Paths], paths: Integers, tested: Integers, correlations: Floats, shares: Floats
) -> tuple[Integers, Floats, Floats]:
    """Each pair's new path; and as (tested, alpha), the score that signals and the chance of one so far.

    `paths` has each pair's place among `blocks`, or -1 before its first test. Each `tested` pair has its
    score's correlation with the one before, and the share of alpha that it may now spend. With none, the
    boundary stays where it was, and alpha is overspent. `blocks` is replaced in place, one at a time.
    """
    noises, spending = np.full(len(paths), _NOT_TESTED), np.zeros(len(paths))
    noises[tested] = np.searchsorted(np.sqrt(_NOISES[1:] * _NOISES[:-1]), np.sqrt(1 - correlations**2))
    spending[tested] = shares
    amounts, steps = np.unique(spending, return_inverse=True)
    known = np.flatnonzero((paths >= 0) | (noises != _NOT_TESTED))
    keys = (paths * (_NOT_TESTED + 1) + noises) * len(amounts) + steps
    _, firsts, places = np.unique(keys[known], return_index=True, return_inverse=True)
    parents, noises, shares = paths[known[firsts]], noises[known[firsts]], spending[known[firsts]]
    earlier, start, chances, order = [*reversed(blocks), _UNTESTED], -1, [], []
    blocks.clear()
    while earlier:
        block = earlier.pop()
        children = np.arange(*np.searchsorted(parents, [start, start + len(block.bounds)]))
        if len(children):
            crossed = np.ones((*block.bounds.shape, len(_SCORES)), np.float32)
            crossed[_is_under(block.bounds)] = block.crossed
            for part in np.array_split(children, -(-len(children) // _BLOCK)):
                part = part[np.argsort(noises[part], kind="stable")]
                own = parents[part] - start
                after, chance = _recur(crossed[own], block.bounds[own], noises[part], shares[part])
                blocks.append(after)
                chances.append(chance)
                order.append(part)
        start += len(block.bounds)
    paths = np.full(len(paths), -1)
    paths[known] = np.argsort(np.concatenate(order))[places]
    bounds = np.concatenate([block.bounds for block in blocks])
    return paths, bounds[paths[tested]], np.concatenate(chances)[paths[tested]]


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
def _backward_kernel(noise: int) -> list[tuple[slice, slice, Floats]]:
    """The chance of each earlier score, given each score now: as (earlier, now), in the tiles of its band."""
    sd, tiles = _NOISES[noise], []
    blur = np.sqrt(sd**2 - _STEP**2 / 12)  # a cell's own width blurs a little too
    for now in (slice(start, start + _TILE) for start in range(0, len(_SCORES), _TILE)):
        means = np.sqrt(1 - sd**2) * _SCORES[now]
        first, last = np.searchsorted(_EDGES[1:-1], [means[0] - _REACH * blur, means[-1] + _REACH * blur])
        below = ndtr(((_EDGES[first : last + 2, None] - means) / blur).clip(-_REACH, _REACH))
        below[0], below[-1] = 0.0, 1.0
        tiles.append((slice(first, last + 1), now, np.diff(below, axis=0)))
    return tiles


def _recur(earlier: Singles, bounds: Floats, noises: Integers, shares: Floats) -> tuple[Paths, Floats]:
    """Advance the recursion by one look. `earlier` is (path, alpha, cell), in order of `noises`."""
    rows = earlier.astype(np.float64).reshape(-1, len(_SCORES))
    moved, ends = np.empty(rows.shape), np.searchsorted(noises, np.arange(_NOT_TESTED + 1)) * len(ALPHAS)
    for noise in np.flatnonzero(np.diff(ends)).tolist():
        own = slice(*ends[noise : noise + 2])
        for before, now, tile in _backward_kernel(noise):
            np.matmul(rows[own, before], tile, out=moved[own, now])
    moved[ends[-1] :] = rows[ends[-1] :]
    crossed = moved.reshape(earlier.shape)
    if (spends := shares > 0).any():
        masses = np.subtract(1, crossed, out=rows.reshape(earlier.shape))
        masses *= _MASSES
        masses.clip(0.0, 1.0, out=masses)
        bounds = np.where(spends[:, None], _score_with_tail(masses, shares[:, None] * ALPHAS), bounds)
    is_under = _is_under(bounds)
    np.copyto(crossed, 1.0, where=~is_under)
    path, alpha = np.indices(bounds.shape)
    top = np.maximum(np.searchsorted(_EDGES[:-1], bounds) - 1, 0)
    below = ((bounds - _EDGES[top]) / _STEP).clip(0.0, 1.0)  # the share of the boundary's own cell
    crossed[path, alpha, top] = 1 - (1 - crossed[path, alpha, top]) * below
    is_untested = noises == _NOT_TESTED
    crossed[is_untested] = earlier[is_untested]
    return Paths(bounds, crossed[is_under].astype(np.float32)), crossed @ _MASSES


def _is_under(bounds: Floats) -> NDArray[np.bool_]:
    return np.searchsorted(_EDGES[:-1], bounds).astype(np.int16)[..., None] > _CELLS


def _score_with_tail(masses: Floats, tails: Floats) -> Floats:
    """The score above which `masses` (pair, alpha, cell) add up to `tails` (pair, alpha)."""
    above = masses[..., ::-1].cumsum(axis=2)
    is_enough = above >= tails[..., None]
    is_enough[..., -1] = True
    from_top = is_enough.argmax(axis=2, keepdims=True)
    cell, excess = len(_SCORES) - 1 - from_top, np.take_along_axis(above, from_top, 2)[..., 0] - tails
    share = excess / np.maximum(np.take_along_axis(masses, cell, 2)[..., 0], 1e-300)
    return _EDGES[cell[..., 0]] + _STEP * np.clip(share, 0.0, 1.0)
