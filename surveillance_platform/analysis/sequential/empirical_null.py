"""The normal distribution of systematic error that calibrates MaxSPRT and p-values, by maximum likelihood.

This is OHDSI's empirical null; the calibrated test uses `null_bias.py` instead. A count enters through its
whole likelihood, not an estimate, so that small counts do not bias the fit.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from surveillance_platform.analysis.sequential.maxsprt import Null
from surveillance_platform.inference.likelihood.terms import (
    binomial_terms,
    count_terms,
    derivatives_at,
    values_at,
)

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
_LIMITS = np.array([5.0, 3.0])  # of the mean and the SD
_MOST_STEPS = 100

Loss = tuple[float, np.ndarray, np.ndarray]  # with its gradient and its Hessian in the mean and the SD


def fit_null(observed: np.ndarray, sizes: np.ndarray, shares: np.ndarray) -> Null | None:
    """The best-fitting null, or None if the controls give it no maximum, as when none has an event.

    A Poisson control's size is its expected count and its share is NaN. A binomial control's size is its
    events in both groups, and its share is the exposed part of the person-time.
    """
    terms = np.where(
        np.isnan(shares), count_terms(observed, sizes), binomial_terms(observed, sizes, logit(shares))
    )
    return _minimise(lambda null: _loss(null, terms[..., None])) if observed.any() else None


def fit_null_to_estimates(estimates: np.ndarray, standard_errors: np.ndarray) -> Null | None:
    """As `fit_null`, from the controls' estimates and standard errors (Schuemie and others, 2014)."""

    def loss(null: np.ndarray) -> Loss:
        mean, sd = null
        precision = 1 / (sd**2 + standard_errors**2)
        slope = (mean - estimates) * precision
        excess, cross = precision - slope**2, -2 * sd * np.mean(slope * precision)
        bend = np.mean(excess + 2 * sd**2 * precision * (2 * slope**2 - precision))
        return (
            np.mean(slope**2 / precision - np.log(precision)) / 2,
            np.array([slope.mean(), sd * excess.mean()]),
            np.array([[precision.mean(), cross], [cross, bend]]),
        )

    return _minimise(loss)


def _minimise(loss: Callable[[np.ndarray], Loss]) -> Null | None:
    """Minimise by Newton's method with step halving. The loss is even in the SD, so that needs no bound."""
    null = np.array([0.0, 0.3])
    value, gradient, hessian = loss(null)
    for _ in range(_MOST_STEPS):
        if (np.abs(null) > 2 * _LIMITS).any() or not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        step = -axes @ (gradient @ axes / np.maximum(np.abs(curvatures), 1e-12))
        step /= max(1.0, np.abs(step).max())
        while np.abs(step).max() > 1e-7 and not (trial := loss(null + step))[0] <= value:
            step /= 2
        null += step
        if np.abs(step).max() <= 1e-7:
            mean, sd = null.round(6)  # the digits beyond can depend on the threads of BLAS
            return Null(float(mean), float(abs(sd))) if (np.abs(null) < _LIMITS).all() else None
        value, gradient, hessian = trial
    return None


def _loss(null: np.ndarray, controls: np.ndarray) -> Loss:
    """Minus the mean log marginal likelihood, by Gauss-Hermite rules at each peak."""
    mean, sd = null
    peak = np.zeros_like(controls[0])  # of the integrand, in SDs from the mean
    for _ in range(60):
        slope, information = derivatives_at(controls, mean + sd * peak)
        precision = 1 + sd**2 * information
        step = (sd * slope - peak) / precision
        peak += step / np.maximum(1, np.abs(sd * step))
        if np.abs(step).max() < 1e-8:
            break
    scores = peak + _NODES / np.sqrt(precision)
    value = values_at(controls, mean + sd * scores)
    slope, information = derivatives_at(controls, mean + sd * scores)
    terms = value + (_NODES**2 - scores**2 - np.log(precision)) / 2 + np.log(_WEIGHTS)
    top = terms.max(axis=1, keepdims=True)
    weights = np.exp(terms - top)
    total = weights.sum(axis=1, keepdims=True)
    weights /= total
    moves = np.array([np.ones_like(scores), scores])  # of beta, with the mean and with the SD
    gradients = (weights * slope * moves).sum(axis=2)
    bends = np.einsum("acn,bcn->ab", weights * (information - slope**2) * moves, moves)
    return (
        -float((top + np.log(total)).mean()),
        -gradients.mean(axis=1),
        (bends + gradients @ gradients.T) / len(peak),
    )
