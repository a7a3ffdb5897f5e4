"""Interpolation of a tabulated log likelihood (a profile), and its extension beyond the grid.

Most profiles are a Poisson, normal or binomial log likelihood, rounded, and become that closed form. Any
other is the nearest of those shapes plus a cubic spline through the residuals, with a shape fitted to each
end as its tail.
"""

import math
from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import inline, kernel, step
from surveillance_platform.inference.likelihood.terms import (
    CONSTANT,
    CURVATURE,
    LOG_ODDS,
    N_TERMS,
    RATE,
    SLOPE,
    TRIALS,
    derivatives_at,
    values_at,
)
from surveillance_platform.inference.vector_math import exp, softplus

_ODDS_RANGE = 14.0  # beyond it, the binomial shape cannot be told from the Poisson one or its mirror image
_GOLDEN = (math.sqrt(5.0) - 1.0) / 2.0

# Exports round points and values to five decimals, so a value is off by about this times (1 + |slope|).
_ROUNDING = 1e-5
_NEGLIGIBLE = 5e-4  # in log likelihood
_NEAR_DUPLICATE = 0.1  # of the gaps on either side
_TAIL_SPAN, _TAIL_POINTS = 0.75, 5
# A fitted tail is trusted up to a peak within twofold of the grid, or if it adds too little to matter.
_TAIL_REACH, _SLIGHT_RISE = np.log(2.0), 2.0
_BEYOND = np.linspace(0.0, 10.0, 201)
_FARTHEST = 50.0  # rate ratios past exp(50) say nothing, and would overflow the shapes


class Spline(NamedTuple):
    knots: Floats
    cubics: Floats
    tails: Floats


def interpolate(points: Floats, values: Floats, slopes: Floats | None) -> tuple[Floats, Spline | None]:
    """A profile's closed form, and its spline if it needs one. It needs 3 or more strictly rising points."""
    kept = _distinct(points)
    x, y = points[kept], values[kept] - values.max()
    given = None if slopes is None else slopes[kept]
    secants = (y[1:] - y[:-1]) / (x[1:] - x[:-1])
    steepness = np.abs(np.concatenate([secants[:1], secants, secants[-1:]]))
    noise = _ROUNDING * (1.0 + np.maximum(steepness[:-1], steepness[1:]))

    table = _table(x, y, noise**-2)
    fits = []
    for term in (RATE, CURVATURE, TRIALS):
        error, shape = _fit(table, term)
        fits.append((error, shape))
        if _holds_everywhere(closed := _bounded(shape), x, y, given, noise):
            closed[CONSTANT] = 0.0
            return closed, None

    base = min(fits, key=lambda fit: fit[0])[1]
    base[CONSTANT] = 0.0
    rest, base_slopes = y - values_at(base, x), derivatives_at(base, x)[0]
    if given is None:
        leaving, arriving = _limited(base_slopes + np.gradient(rest, x, edge_order=2), secants)
    else:
        leaving, arriving = given[:-1], given[1:]
    cubics = _hermite(x, rest, leaving - base_slopes[:-1], arriving - base_slopes[1:])
    tails = np.array(
        [_tail(x, y, noise, leaving[0], -1), _tail(x[::-1], y[::-1], noise[::-1], arriving[-1], 1)]
    )
    return base, Spline(x, cubics, tails)


def _distinct(points: Floats) -> np.ndarray:
    """Which points to keep: not those so near the one before that a slope would be mostly rounding error."""
    gaps = points[1:] - points[:-1]
    around = np.maximum(np.concatenate([gaps[:1], gaps[:-1]]), np.concatenate([gaps[1:], gaps[-1:]]))
    close = gaps < np.minimum(_NEAR_DUPLICATE * around, 500 * _ROUNDING)
    close[1:] &= ~close[:-1]
    kept = np.concatenate([[True], ~close]) & (np.abs(points) < _FARTHEST)
    if kept.sum() < 3:
        kept = np.abs(points) < _FARTHEST
    if kept.sum() < 3:
        raise ValueError(f"fewer than 3 points are log rate ratios between -{_FARTHEST:g} and {_FARTHEST:g}")
    return kept


def _table(x: Floats, y: Floats, weights: Floats) -> Floats:
    return np.array([x, y, weights / weights.sum(), x])


def _fit(table: Floats, term: int) -> tuple[float, Floats]:
    shape = np.empty(N_TERMS)
    return _fit_shape(table, term, shape), shape


def _bounded(shape: Floats) -> Floats:
    """The shape, with its slope clipped so that neither tail rises without bound."""
    bounded = shape.copy()
    if shape[CURVATURE] == 0.0:
        bounded[SLOPE] = min(max(shape[SLOPE], 0.0), np.inf if shape[RATE] else shape[TRIALS])
    return bounded


def _holds_everywhere(shape: Floats, x: Floats, y: Floats, slopes: Floats | None, noise: Floats) -> bool:
    if not (np.abs(values_at(shape, x) - y) <= _NEGLIGIBLE + 2.0 * noise).all():
        return False
    return slopes is None or np.allclose(derivatives_at(shape, x)[0], slopes, rtol=1e-3, atol=1e-2)


def _limited(slopes: Floats, secants: Floats) -> tuple[Floats, Floats]:
    """The slopes at which each interval starts and ends, limited so that the cubic cannot oscillate.

    An interval bends only as the secants on both sides of it do, and by no more than twice the lesser of
    their turns. A smooth profile is rarely touched; a straight stretch beside a kink stays straight.
    """
    turns = secants[:-1] - secants[1:]
    before, after = np.concatenate([turns[:1], turns]), np.concatenate([turns, turns[-1:]])

    def bend(wanted: Floats, here: Floats, opposite: Floats) -> Floats:
        most = np.minimum(np.abs(here), 2.0 * np.abs(opposite))
        most[[0, -1]] = 2.0 * np.abs(here[[0, -1]])
        return np.sign(here) * np.clip(np.sign(here) * wanted, 0.0, most)

    leaving = secants + bend(slopes[:-1] - secants, before, after)
    return leaving, secants - bend(secants - slopes[1:], after, before)


def _hermite(x: Floats, y: Floats, leaving: Floats, arriving: Floats) -> Floats:
    gaps = np.diff(x)
    secants = np.diff(y) / gaps
    quadratic = (3.0 * secants - 2.0 * leaving - arriving) / gaps
    cubic = (leaving + arriving - 2.0 * secants) / gaps**2
    return np.vstack([np.column_stack([y[:-1], leaving, quadratic, cubic]), [y[-1], 0.0, 0.0, 0.0]])


def _tail(x: Floats, y: Floats, noise: Floats, slope: float, outward: int) -> Floats:
    """A concave, bounded closed form that carries on from the first of these points, leaving at `slope`.

    Where the profile still rises, and its peak would be a guess, the tail is level: it claims only that the
    rate ratio is beyond the grid.
    """
    near = max(_TAIL_POINTS, int((np.abs(x - x[0]) <= _TAIL_SPAN).sum()))
    table, edge = _table(x[:near], y[:near], noise[:near] ** -2), x[:1]
    fits = sorted((_fit(table, term) for term in (RATE, CURVATURE, TRIALS)), key=lambda fit: fit[0])
    for _, tail in fits:
        tail[SLOPE] += slope - derivatives_at(tail, edge)[0][0]
        far_slope = tail[SLOPE] - (tail[TRIALS] if outward > 0 else 0.0)
        if tail[CURVATURE] > _NEGLIGIBLE or (outward > 0 and tail[RATE] > 0.0) or outward * far_slope <= 0.0:
            break
        if outward * far_slope <= 0.05 * abs(slope):  # zero events, but for the error of the fit
            tail[SLOPE] -= far_slope
            break
    else:
        tail = np.zeros(N_TERMS)
    heights = values_at(tail, edge + outward * _BEYOND)
    if _BEYOND[heights.argmax()] > _TAIL_REACH and heights.max() - heights[0] > _SLIGHT_RISE:
        tail = np.zeros(N_TERMS)
    tail[CONSTANT] += y[0] - values_at(tail, edge)[0]
    return tail


@inline
def _bend(term: int, log_odds: float, x: float) -> float:
    """The convex function that `term` multiplies."""
    if term == RATE:
        return exp(x)
    return 0.5 * x * x if term == CURVATURE else softplus(x + log_odds)


@step
def _regress(table: Floats, term: int, log_odds: float, out: Floats) -> float:
    """Fit constant + slope * x - size * bend(x), with size >= 0, and return the weighted squared error.

    The rows of `table` are points, values, weights that sum to 1, and room for the bend.
    """
    x, y, weight, bend = table[0], table[1], table[2], table[3]
    x_mean = y_mean = bend_mean = 0.0
    for i in range(len(x)):
        bend[i] = _bend(term, log_odds, x[i])
        x_mean += weight[i] * x[i]
        y_mean += weight[i] * y[i]
        bend_mean += weight[i] * bend[i]
    x_square = y_slope = bend_slope = 0.0
    for i in range(len(x)):
        x_square += weight[i] * (x[i] - x_mean) ** 2
        y_slope += weight[i] * (x[i] - x_mean) * (y[i] - y_mean)
        bend_slope += weight[i] * (x[i] - x_mean) * (bend[i] - bend_mean)
    y_slope, bend_slope = y_slope / x_square, bend_slope / x_square
    bend_square = cross = 0.0
    for i in range(len(x)):
        bend[i] -= bend_mean + bend_slope * (x[i] - x_mean)
        bend_square += weight[i] * bend[i] ** 2
        cross += weight[i] * bend[i] * (y[i] - y_mean - y_slope * (x[i] - x_mean))
    size = -cross / bend_square if cross < 0.0 < bend_square else 0.0
    error = 0.0
    for i in range(len(x)):
        error += weight[i] * (y[i] - y_mean - y_slope * (x[i] - x_mean) + size * bend[i]) ** 2
    for index in range(N_TERMS):
        out[index] = 0.0
    out[term], out[LOG_ODDS], out[SLOPE] = size, log_odds, y_slope + size * bend_slope
    out[CONSTANT] = y_mean - out[SLOPE] * x_mean + size * bend_mean
    return error


@step
def _best_log_odds(table: Floats, term: int, out: Floats) -> float:
    """Scan the binomial shape's one nonlinear parameter, then narrow in by golden sections."""
    best, least = 0.0, math.inf
    for log_odds in range(-int(_ODDS_RANGE), int(_ODDS_RANGE) + 1):
        error = _regress(table, term, float(log_odds), out)
        if error < least:
            best, least = float(log_odds), error
    near, far = best - 1.0, best + 1.0
    for _ in range(40):
        if abs(near - best) > abs(far - best):
            near, far = far, near
        trial = far + _GOLDEN * (best - far)
        error = _regress(table, term, trial, out)
        if error < least:
            near, best, least = best, trial, error
        else:
            far = trial
    return best


@kernel
def _fit_shape(table: Floats, term: int, out: Floats) -> float:
    """Fit the Poisson (`RATE`), normal (`CURVATURE`) or binomial (`TRIALS`) shape, as `_regress` does."""
    return _regress(table, term, _best_log_odds(table, term, out) if term == TRIALS else 0.0, out)
