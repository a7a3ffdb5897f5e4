"""The chance of data as high as those seen, from their log likelihood alone.

It is the normal tail of the signed root of the likelihood ratio, which for counts is close to the mid-p.
Where the peak is at infinity, as with no events, the likelihood is the chance of a tie, of which half counts.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import kernel
from surveillance_platform.inference.vector_math import exp

LOWEST = -600.0  # a log likelihood ratio under this counts as this

# The normal tail beyond z is exp(-z^2 / 2) t p(t), with t = 4 / (4 + z), to 1e-10 of itself. Unlike a call to
# erfc, that lets a loop vectorise. These are p's coefficients, highest power first.
_TAIL = tuple(
    Chebyshev.interpolate(
        lambda t: 0.5 * erfcx((4 / t - 4) / math.sqrt(2)) / t, 14, [4 / (4 + math.sqrt(-2 * LOWEST)), 1]
    )
    .convert(kind=Polynomial)
    .coef[::-1]
    .tolist()
)


@kernel
def _fill(curves: Floats, points: Floats, peaks: Floats, tops: Floats, scales: Floats, out: Floats) -> None:
    for row in range(len(curves)):
        peak, top, scale = peaks[row], tops[row], scales[row]
        is_tie = abs(peak) == math.inf
        for index in range(len(points)):
            drop = (curves[row, index] - top) * scale
            drop = 0.0 if drop > 0.0 else drop
            drop = LOWEST if drop < LOWEST else drop
            t, polynomial = 4.0 / (4.0 + math.sqrt(-2.0 * drop)), 0.0
            for power in range(len(_TAIL)):
                polynomial = polynomial * t + _TAIL[power]
            lesser = exp(drop) * (0.5 if is_tie else t * polynomial)
            out[row, index] = 1.0 - lesser if points[index] > peak else lesser


def signed_root_tails(curves: Floats, points: Floats, peaks: Floats, tops: Floats, scales: Floats) -> Floats:
    """That chance as (curve, true point). A log likelihood ratio is (curve - top) * scale."""
    out = np.empty(curves.shape)
    _fill(np.ascontiguousarray(curves), points, peaks, tops, scales, out)
    return out
