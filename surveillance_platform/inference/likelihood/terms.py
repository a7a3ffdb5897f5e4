"""The closed form that holds a Poisson, normal, binomial or flat log likelihood, evaluated in NumPy.

    constant + slope * x - rate * exp(x) - curvature * x^2 / 2 - trials * log(1 + exp(x + log_odds))

The first axis of `terms` runs over those six numbers, and the other axes broadcast against x. `forms.py` has
the same formula compiled for the samplers. This copy serves `surveil check`, which must not load Numba.
"""

import numpy as np

from surveillance_platform.inference.arrays import Floats

SLOPE, RATE, CURVATURE, TRIALS, LOG_ODDS, CONSTANT = range(6)
N_TERMS = 6
INTERVAL_DROP = 1.920729410347062  # from the peak to either end of a 95% likelihood interval


def count_terms(observed: Floats, expected: Floats) -> Floats:
    """The terms of Poisson counts."""
    terms = np.zeros((N_TERMS, *observed.shape))
    terms[SLOPE], terms[RATE] = observed, expected
    return terms


def binomial_terms(observed: Floats, trials: Floats, log_odds: Floats) -> Floats:
    """The terms of binomial counts, whose `log_odds` are those at a rate ratio of 1."""
    terms = np.zeros((N_TERMS, *observed.shape))
    terms[SLOPE], terms[TRIALS], terms[LOG_ODDS] = observed, trials, log_odds
    return terms


def estimate_terms(estimate: Floats, standard_error: Floats) -> Floats:
    """The terms of normally distributed estimates."""
    terms = np.zeros((N_TERMS, *estimate.shape))
    terms[SLOPE], terms[CURVATURE] = estimate * standard_error**-2.0, standard_error**-2.0
    return terms


def values_at(terms: Floats, x: Floats) -> Floats:
    smooth = terms[CONSTANT] + x * (terms[SLOPE] - 0.5 * terms[CURVATURE] * x) - _poisson_mean(terms, x)
    return smooth - terms[TRIALS] * np.logaddexp(0.0, x + terms[LOG_ODDS]) if terms[TRIALS].any() else smooth


def derivatives_at(terms: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The first derivative, and the information, which is minus the second."""
    mean, share = _poisson_mean(terms, x), 0.5 + 0.5 * np.tanh(0.5 * (x + terms[LOG_ODDS]))
    slope = terms[SLOPE] - terms[CURVATURE] * x - mean - terms[TRIALS] * share
    return slope, terms[CURVATURE] + mean + terms[TRIALS] * share * (1.0 - share)


def _poisson_mean(terms: Floats, x: Floats) -> Floats:
    return terms[RATE] * np.exp(np.minimum(x, 600.0))  # capped, so that a rate of 0 never meets infinity
