"""Log likelihoods tabulated on one grid of log rate ratios ("curves"), and their peaks and tail chances."""

import numpy as np

from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.signed_root import LOWEST, signed_root_tails

_FINEST, _GROWTH = 0.006, 0.025
_ANGLES = _GROWTH * np.arange(-184, 185)
GRID = _FINEST / _GROWTH * np.sinh(_ANGLES)  # from -12 to 12
SPACING, GAPS = _FINEST * np.cosh(_ANGLES), np.diff(GRID)


def _parabolas(curves: Floats, places: Integers) -> tuple[Floats, Floats]:
    """Each curve's slope and minus its curvature, at its own index of the grid."""
    places, rows = places.clip(1, len(GRID) - 2), np.arange(len(curves))
    left, right, here = GAPS[places - 1], GAPS[places], curves[rows, places]
    rise_to, rise_from = (here - curves[rows, places - 1]) / left, (curves[rows, places + 1] - here) / right
    slope = (rise_to * right + rise_from * left) / (left + right)
    return slope, np.maximum(2 * (rise_to - rise_from) / (left + right), 0.0)


def information(curves: Floats, at: float | Floats) -> Floats:
    """Minus each curve's curvature at a log rate ratio: for a count, the events expected there."""
    return _parabolas(curves, np.broadcast_to(np.searchsorted(GRID, at), len(curves)))[1]


def gaussian_approximations(curves: Floats, mean: float, sd: float) -> tuple[Floats, Floats]:
    """Each curve as linear_term * x - precision * x^2 / 2, matched where it peaks under N(mean, sd^2)."""
    places = np.clip((curves - 0.5 * ((GRID - mean) / sd) ** 2).argmax(axis=1), 1, len(GRID) - 2)
    slope, precision = _parabolas(curves, places)
    return slope + precision * GRID[places], precision


def _peaks(curves: Floats) -> tuple[Floats, Floats, Floats]:
    """Each curve's peak, its height there, and the factor that widens a peak too sharp for the grid."""
    places = curves.argmax(axis=1)
    slope, precision = _parabolas(curves, places)
    is_inside = (places > 0) & (places < len(GRID) - 1)
    step = np.divide(slope, precision, out=np.zeros(len(curves)), where=is_inside & (precision > 0))
    step = np.clip(step, -SPACING[places], SPACING[places])
    tops = curves[np.arange(len(curves)), places] + 0.5 * slope * step
    return GRID[places] + step, tops, 1 / np.maximum(0.4 * precision * SPACING[places] ** 2, 1.0)


def normalised(curves: Floats) -> Floats:
    """Each curve less its highest value. A peak too sharp for the grid is widened to show."""
    _, tops, scales = _peaks(curves)
    return np.clip((curves - tops[:, None]) * scales[:, None], LOWEST, 0.0)


def upper_tails(curves: Floats) -> Floats:
    """For each curve and true log rate ratio on the grid: the chance of data so high, with half of ties."""
    peaks, tops, scales = _peaks(curves)
    for end, infinity in ((-1, np.inf), (0, -np.inf)):
        peaks[(curves[:, end] - tops) * scales > -1e-3] = infinity
    return signed_root_tails(curves, GRID, peaks, tops, scales)


def with_peaks_at(curves: Floats, places: Integers) -> Floats:
    """Each curve as it would be if its data peaked at each of `places`, which are (trial, curve).

    That adds a straight line to it. The result has a row for each trial and curve.
    """
    moved = np.einsum("tc,g->tcg", _parabolas(curves, places)[0], GRID)
    return np.subtract(curves, moved, out=moved).reshape(-1, len(GRID))


def median_bias(curves: Floats, places: Integers) -> Floats:
    """How far an estimate at each place tends to fall short of the truth: for a count of n, 1 / (6 n)."""
    below, here, above = (_parabolas(curves, places + step)[1] for step in (-1, 0, 1))
    return np.clip((above - below) / (12 * SPACING[places] * np.maximum(here, 1e-9) ** 2), -0.5, 0.5)


def profile_out_bias(curves: Floats, mean: float, sd: float) -> Floats:
    """From the curve of b = x + N(mean, sd^2), the curve of x, with b profiled out.

    A curve's slope at b is the result's at x = b - mean - sd^2 * slope. That equals the integral over b for a
    normal curve, and unlike a sum over the grid it holds for a sharp peak and far into the tails.
    """
    slopes = np.gradient(curves, GRID, axis=1, edge_order=2)
    places = np.maximum.accumulate(GRID - mean - sd**2 * slopes, axis=1)
    moved = np.array([np.interp(GRID, *each) for each in zip(places, slopes, strict=True)])
    moved = moved.reshape(curves.shape)
    rises = (moved[:, 1:] + moved[:, :-1]) * GAPS / 2
    return np.pad(rises.cumsum(axis=1), [(0, 0), (1, 0)])


def interpolate_rows(x: Floats, xs: Floats, ys: Floats, right: float) -> Floats:
    """`np.interp` for each row of `xs` and `ys`, as (row, x). Next to an infinite y it is NaN or infinite."""
    reached, rows = (xs[:, :, None] <= x).sum(axis=1), np.arange(len(xs))[:, None]
    below, above = np.maximum(reached - 1, 0), np.minimum(reached, xs.shape[1] - 1)
    low, gap = xs[rows, below], xs[rows, above] - xs[rows, below]
    share = np.divide(x - low, gap, out=np.zeros(gap.shape), where=above > below)
    with np.errstate(invalid="ignore"):
        found = ys[rows, below] + share * (ys[rows, above] - ys[rows, below])
    return np.where(x > xs[:, -1:], right, found)
