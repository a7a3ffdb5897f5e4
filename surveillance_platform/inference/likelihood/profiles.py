"""A tabulated log likelihood, to a function on the whole line.

Most profiles are a Poisson, normal or binomial log likelihood, rounded, and become that closed form. Any
other is the nearest of those shapes plus a cubic through what is left, with a shape fitted to each end as its
tail.
"""

from typing import NamedTuple

import numpy as np

from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.likelihood.forms import (
    CONSTANT,
    CURVATURE,
    N_TERMS,
    RATE,
    SLOPE,
    TRIALS,
)
from surveillance_platform.inference.likelihood.shapes import fit_shape, shape_slopes, shape_values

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
    """The closed form of a profile, and its spline if it needs one. Points rise strictly; 3 or more."""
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
    rest, base_slopes = y - shape_values(base, x), shape_slopes(base, x)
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
    """Mask the points that nearly repeat the one before, where a slope would be mostly rounding."""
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
    return fit_shape(table, term, shape), shape


def _bounded(shape: Floats) -> Floats:
    """The shape, with its slope held to what keeps both tails from rising for ever."""
    bounded = shape.copy()
    if shape[CURVATURE] == 0.0:
        bounded[SLOPE] = min(max(shape[SLOPE], 0.0), np.inf if shape[RATE] else shape[TRIALS])
    return bounded


def _holds_everywhere(shape: Floats, x: Floats, y: Floats, slopes: Floats | None, noise: Floats) -> bool:
    if not (np.abs(shape_values(shape, x) - y) <= _NEGLIGIBLE + 2.0 * noise).all():
        return False
    return slopes is None or np.allclose(shape_slopes(shape, x), slopes, rtol=1e-3, atol=1e-2)


def _limited(slopes: Floats, secants: Floats) -> tuple[Floats, Floats]:
    """The slopes at which each interval starts and ends, held back so that the cubic cannot ring.

    An interval bends only as the secants on both sides of it do, and by no more than twice the lesser of
    their turns. A smooth profile is rarely touched; a straight stretch beside a kink stays straight.
    """
    turns = secants[:-1] - secants[1:]
    before, after = np.concatenate([turns[:1], turns]), np.concatenate([turns, turns[-1:]])

    def bend(wanted: Floats, here: Floats, opposite: Floats) -> Floats:
        most = np.minimum(np.abs(here), 2.0 * np.abs(opposite))
        most[[0, -1]] = 2.0 * np.abs(here[[0, -1]])
        return np.sign(here) * np.clip(np.sign(here) * wanted, 0.0, most)

    return secants + bend(slopes[:-1] - secants, before, after), secants - bend(
        secants - slopes[1:], after, before
    )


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
        tail[SLOPE] += slope - shape_slopes(tail, edge)[0]
        far_slope = tail[SLOPE] - (tail[TRIALS] if outward > 0 else 0.0)
        if tail[CURVATURE] > _NEGLIGIBLE or (outward > 0 and tail[RATE] > 0.0) or outward * far_slope <= 0.0:
            break
        if outward * far_slope <= 0.05 * abs(slope):  # zero events, but for the error of the fit
            tail[SLOPE] -= far_slope
            break
    else:
        tail = np.zeros(N_TERMS)
    heights = shape_values(tail, edge + outward * _BEYOND)
    if _BEYOND[heights.argmax()] > _TAIL_REACH and heights.max() - heights[0] > _SLIGHT_RISE:
        tail = np.zeros(N_TERMS)
    tail[CONSTANT] += y[0] - shape_values(tail, edge)[0]
    return tail
