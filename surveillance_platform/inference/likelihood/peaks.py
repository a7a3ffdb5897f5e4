"""Where each cell's likelihood peaks, and the parabola that matches it over a range."""

import math

import numpy as np

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import kernel
from surveillance_platform.inference.jit.references import by_reference
from surveillance_platform.inference.likelihood.forms import Likelihoods, evaluate, log_likelihood
from surveillance_platform.inference.likelihood.overlaps import given_others, information_matrix
from surveillance_platform.inference.likelihood.terms import SLOPE

SEARCH_LIMIT = 16.0  # peaks are sought between minus and plus this
_SCAN_STEP = 0.25
_NEWTON_STEPS = 200
_WALL = 3.0  # in log likelihood


@kernel
def _climb(likelihoods: Likelihoods, prior_precision: float, floor: float, work: Floats) -> None:
    """Scan from `floor` up, then try ever smaller steps either way. The peaks are written to `work[0]`."""
    best, highest, trial, value = work[0], work[1], work[2], work[3]
    n_scanned = int((SEARCH_LIMIT - floor) / _SCAN_STEP) + 1
    for attempt in range(n_scanned + 48):
        halvings, is_up = divmod(attempt - n_scanned, 2)
        stride = _SCAN_STEP * 0.5 ** (halvings + 1) * (2 * is_up - 1)
        for cell in range(len(best)):
            x = floor + attempt * _SCAN_STEP if attempt < n_scanned else best[cell] + stride
            trial[cell] = min(max(x, floor), SEARCH_LIMIT)
        evaluate(likelihoods, trial, value)
        for cell in range(len(best)):
            height = value[cell] - 0.5 * prior_precision * trial[cell] ** 2
            if attempt == 0 or height > highest[cell]:
                best[cell], highest[cell] = trial[cell], height


def find_peaks(likelihoods: Likelihoods, prior_sd: float = math.inf, floor: float = -SEARCH_LIMIT) -> Floats:
    """The beta, from `floor` up, at which each cell's likelihood times N(0, prior_sd^2) is highest."""
    work = np.zeros((4, likelihoods.terms.shape[1]))
    _climb(by_reference(likelihoods), prior_sd**-2.0, floor, work)
    return work[0]


def find_joint_peaks(likelihoods: Likelihoods, prior_sd: float) -> Floats:
    """As `find_peaks`, but overlapping cells are maximised jointly, by damped Newton steps."""
    beta = find_peaks(likelihoods, prior_sd)
    tied = np.flatnonzero(np.diff(likelihoods.overlaps.starts))
    if not len(tied):
        return beta
    from scipy import sparse  # slow to load, and few studies overlap
    from scipy.sparse.linalg import spsolve

    beta[tied] = 0.0
    for _ in range(_NEWTON_STEPS):
        matrix = information_matrix(likelihoods, beta)[tied][:, tied]
        gradient = likelihoods.terms[SLOPE, tied] - matrix.diagonal() - beta[tied] / prior_sd**2
        change = spsolve(sparse.csc_matrix(matrix + sparse.eye(len(tied)) / prior_sd**2), gradient)
        beta[tied] += change / max(1.0, np.abs(change).max())
        if np.abs(change).max() < 1e-6:
            break
    return beta


def fit_parabolas(likelihoods: Likelihoods, mean: Floats, sd: Floats) -> tuple[Floats, Floats]:
    """The linear term h and precision p of each log likelihood's approximation h * x - p * x^2 / 2.

    Its slope and curvature are the likelihood's, averaged over N(mean, sd^2) by Gauss-Hermite quadrature.
    Where a likelihood rises steeply to a nearly level tail, as that of no events does, the height of the rise
    says nothing of where the posterior lies. So the fall on one side is capped at the height that gives the
    precision 1 / sd^2, plus twice the change on the other side.
    """
    reach = math.sqrt(3.0) * sd
    below, middle, above = log_likelihood(
        given_others(likelihoods, mean), np.array([mean - reach, mean, mean + reach])
    )
    below, above = (
        np.maximum(near, middle - _WALL - 2.0 * np.abs(far - middle))
        for near, far in ((below, above), (above, below))
    )
    precision = np.maximum(2.0 * middle - below - above, 0.0) / reach**2
    return (above - below) / (2.0 * reach) + precision * mean, precision
