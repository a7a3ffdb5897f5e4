"""The normal distribution of systematic error that calibrates MaxSPRT and p-values, by maximum likelihood.

A count enters through its whole likelihood, not an estimate, so that small counts do not bias the fit.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp

from surveillance_platform.analysis.sequential.maxsprt import Null

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_BOUNDS = ((-5.0, 5.0), (0.0, 3.0))


def fit_null(observed: np.ndarray, sizes: np.ndarray, shares: np.ndarray) -> Null | None:
    """The best-fitting null, or None if the controls give it no maximum, as when none has an event.

    A Poisson control's size is its expected count and its share is NaN. A binomial control's size is its
    events in both groups, and its share is the exposed part of the person-time.
    """
    return _minimise(_loss, observed[:, None], sizes[:, None], shares[:, None]) if observed.any() else None


def fit_null_to_estimates(estimates: np.ndarray, standard_errors: np.ndarray) -> Null | None:
    """The same from estimates (Schuemie and others, 2014)."""

    def loss(null: np.ndarray) -> tuple[float, np.ndarray]:
        variance, residual = null[1] ** 2 + standard_errors**2, estimates - null[0]
        slopes = -residual / variance, null[1] * (1 - residual**2 / variance) / variance
        return np.mean(residual**2 / variance + np.log(variance)) / 2, np.mean(slopes, axis=1)

    return _minimise(loss)


def _minimise(loss: Callable[..., tuple[float, np.ndarray]], *controls: np.ndarray) -> Null | None:
    fit = minimize(loss, (0.0, 0.3), controls, method="SLSQP", jac=True, bounds=_BOUNDS, tol=1e-7)
    mean, sd = fit.x.round(6)  # the digits beyond can depend on the threads of BLAS
    inside = abs(mean) < _BOUNDS[0][1] - 1e-3 and sd < _BOUNDS[1][1] - 1e-3
    return Null(float(mean), float(sd)) if fit.success and inside else None


def _log_likelihood(
    beta: np.ndarray, observed: np.ndarray, sizes: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its value, its slope, and minus its curvature."""
    poisson = np.isnan(shares)
    log_odds = beta + logit(np.where(poisson, 0.5, shares))
    mean = sizes * np.where(poisson, np.exp(beta), expit(log_odds))
    value = observed * beta - np.where(poisson, mean, sizes * np.logaddexp(0, log_odds))
    return value, observed - mean, mean * np.where(poisson, 1, expit(-log_odds))


def _loss(null: np.ndarray, *controls: np.ndarray) -> tuple[float, np.ndarray]:
    """Minus the mean log marginal likelihood and its gradient, by Gauss-Hermite rules at each peak."""
    mean, sd = null
    peak = np.zeros_like(controls[0])  # of the integrand, in SDs from the mean
    for _ in range(60):
        _, slope, information = _log_likelihood(mean + sd * peak, *controls)
        precision = 1 + sd**2 * information
        step = (sd * slope - peak) / precision
        peak += step / np.maximum(1, sd * np.abs(step))
        if np.abs(step).max() < 1e-8:
            break
    scores = peak + _NODES / np.sqrt(precision)
    value, slope, _ = _log_likelihood(mean + sd * scores, *controls)
    terms = value + (_NODES**2 - scores**2 - np.log(precision)) / 2 + np.log(_WEIGHTS)
    marginal = logsumexp(terms, axis=1, keepdims=True)
    weighted_slope = np.exp(terms - marginal) * slope
    return -float(marginal.mean()), -np.array([weighted_slope.sum(), (weighted_slope * scores).sum()]) / len(
        peak
    )
