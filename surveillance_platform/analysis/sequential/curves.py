"""Log likelihoods of any shape as curves on one grid of log rate ratios, and what a test reads there."""

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtr

from surveillance_platform.inference.compiled import Floats, Integers

_FINEST, _GROWTH = 0.006, 0.025
_ANGLES = _GROWTH * np.arange(-184, 185)
GRID = _FINEST / _GROWTH * np.sinh(_ANGLES)  # from -12 to 12
SPACING = _FINEST * np.cosh(_ANGLES)
_LOWEST = -600.0


def _parabolas(curves: Floats, places: Integers) -> tuple[Floats, Floats]:
    """Each curve's slope and minus its curvature, at its own place on the grid."""
    places, rows = np.clip(places, 1, len(GRID) - 2), np.arange(len(curves))
    left, right = GRID[places] - GRID[places - 1], GRID[places + 1] - GRID[places]
    rise_to = (curves[rows, places] - curves[rows, places - 1]) / left
    rise_from = (curves[rows, places + 1] - curves[rows, places]) / right
    slope = (rise_to * right + rise_from * left) / (left + right)
    return slope, np.maximum(2 * (rise_to - rise_from) / (left + right), 0.0)


def information(curves: Floats, at: float) -> Floats:
    """Minus each curve's curvature at a log rate ratio: for a count, the events expected there."""
    return _parabolas(curves, np.full(len(curves), np.searchsorted(GRID, at)))[1]


def gaussian_approximations(curves: Floats, mean: float, sd: float) -> tuple[Floats, Floats]:
    """Each curve as linear_term * x - precision * x^2 / 2, matched where it peaks under N(mean, sd^2)."""
    places = np.clip((curves - 0.5 * ((GRID - mean) / sd) ** 2).argmax(axis=1), 1, len(GRID) - 2)
    slope, precision = _parabolas(curves, places)
    return slope + precision * GRID[places], precision


def resolved(curves: Floats) -> tuple[Floats, Floats]:
    """Each curve less its highest value, and its peak. A peak too sharp for the grid is widened to show."""
    places = curves.argmax(axis=1)
    slope, precision = _parabolas(curves, places)
    is_inside = (places > 0) & (places < len(GRID) - 1)
    step = np.divide(slope, precision, out=np.zeros(len(curves)), where=is_inside & (precision > 0))
    step = np.clip(step, -SPACING[places], SPACING[places])
    top = curves.max(axis=1) + 0.5 * slope * step
    sharpness = np.maximum(0.4 * precision * SPACING[places] ** 2, 1.0)
    return np.clip((curves - top[:, None]) / sharpness[:, None], _LOWEST, 0.0), GRID[places] + step


def upper_tails(curves: Floats) -> Floats:
    """For each curve and each true log rate ratio on the grid: the chance of data so high, with half of ties.

    It is the normal tail of the signed root of the likelihood ratio, which for counts is close to the mid-p.
    Where the peak is at infinity, as with no events, the likelihood is itself the chance of the tie.
    """
    drops, peaks = resolved(curves)
    tails = ndtr(np.sign(GRID - peaks[:, None]) * np.sqrt(-2 * drops))
    lowest, highest = drops[:, 0] > -1e-3, drops[:, -1] > -1e-3
    tails[highest] = 0.5 * np.exp(drops[highest])
    tails[lowest] = 1 - 0.5 * np.exp(drops[lowest])
    return tails


def with_peak_at(curves: Floats, places: Integers) -> Floats:
    """Each curve as it would be with the data that peak at this place: it differs by a straight line."""
    return curves - _parabolas(curves, places)[0][:, None] * GRID


def median_bias(curves: Floats, places: Integers) -> Floats:
    """How far an estimate at each place tends to fall short of the truth: for a count of n, 1 / (6 n)."""
    below, here, above = (_parabolas(curves, places + step)[1] for step in (-1, 0, 1))
    return np.clip((above - below) / (12 * SPACING[places] * np.maximum(here, 1e-9) ** 2), -0.5, 0.5)


def blurred(curves: Floats, mean: float, sd: float) -> Floats:
    """The curve of x, where each of `curves` is that of b = x + N(mean, sd^2), with b at its likeliest.

    A curve's slope at b is the result's at x = b - mean - sd^2 * slope. That is the integral over b for a
    normal curve, and unlike a sum over the grid it holds for a sharp peak and far into the tails.
    """
    slopes = np.gradient(curves, GRID, axis=1, edge_order=2)
    places = np.maximum.accumulate(GRID - mean - sd**2 * slopes, axis=1)
    moved = np.array([np.interp(GRID, *each) for each in zip(places, slopes, strict=True)])
    return cumulative_trapezoid(moved.reshape(curves.shape), GRID, axis=1, initial=0)
