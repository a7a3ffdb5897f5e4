"""How well each bias family predicts each control from the others, by quadrature.

Sampling is a poor tool here: an outlier's predictive density comes from values of tau that the other controls
make too rare to draw. So each control's likelihood is integrated against the bias distribution at every node
of a grid of parameters. Leaving a control out is then a division.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from surveillance_platform.inference.compiled import Floats
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.inference.likelihood.peaks import SEARCH_LIMIT, find_peaks, fit_parabolas
from surveillance_platform.inference.model import (
    WILD_EXCESS_LOG_SD,
    WILD_EXCESS_MEDIAN,
    WILD_SHARE_PRIOR,
    Priors,
)

_TINY = 1e-250
_LEAST_TAU, _LARGEST_TAU, _LARGEST_RATIO = 0.01, 8.0, 40.0
_NEGLIGIBLE = 20.0  # in log posterior density


class LeftOut(NamedTuple):
    """Arrays over controls."""

    log_score: Floats
    tail_probability: Floats
    mu_shift: Floats
    tau_shift: Floats


class _Nodes(NamedTuple):
    """Some nodes of a family's grid."""

    mu: Floats
    tau: Floats
    log_prior: Floats  # with the node's quadrature weight
    marginal_likelihood: Floats  # control, node
    lower_tail: Floats  # control, node: the chance of a result below the control's


def leave_one_out(controls: Likelihoods, priors: Priors) -> dict[str, LeftOut]:
    """For the controls of one exposure, which must not overlap, under each family."""
    peaks = find_peaks(controls)
    centre, centre_sd = _locate_mu(controls, priors)
    mu, mu_weights = _stretched(centre, 0.6 * centre_sd, 0.17, 6.0 * priors.mu_sd + 1.0)
    bias, bias_weights = _stretched(centre, 0.003, 0.01, SEARCH_LIMIT)
    curves = _curves(controls, peaks, bias, bias_weights)

    step = min(0.15, 1.2 / math.sqrt(2.0 * len(peaks) + 4.0 * priors.tau2_shape))
    least = 0.4 * math.sqrt(priors.tau2_scale / (priors.tau2_shape + 0.5 * len(peaks)))
    least = _LEAST_TAU if priors.tau_sd else least
    scales = np.exp(np.arange(math.log(least), math.log(_LARGEST_TAU * _LARGEST_RATIO) + step, step))
    tau = scales[scales < _LARGEST_TAU, None]
    log_prior = np.log(mu_weights) - 0.5 * (mu / priors.mu_sd) ** 2
    if priors.tau_sd:  # the first node also stands for every smaller tau
        log_prior = (
            log_prior
            + np.log(np.where(tau == tau[0], 0.5 + 1.0 / step, 1.0) * tau)
            - 0.5 * (tau / priors.tau_sd) ** 2
        )
    else:
        log_prior = log_prior - 2.0 * priors.tau2_shape * np.log(tau) - priors.tau2_scale / tau**2
    grid = [array.ravel() for array in np.broadcast_arrays(mu, tau, log_prior)]

    def integrate(scale: float, df: int | None) -> Floats:
        squares = ((bias[:, None] - mu) / scale) ** 2
        if df is None:
            return curves @ np.exp(-np.minimum(0.5 * squares, 600.0)) / (scale * math.sqrt(2.0 * math.pi))
        density = np.exp(-0.5 * (df + 1) * np.log1p(squares / df))
        return curves @ density / (scale * math.sqrt(df) * special.beta(0.5, 0.5 * df))

    normal = np.concatenate([integrate(scale, None) for scale in scales], axis=2)
    student = np.concatenate([integrate(scale, priors.bias_df) for scale in tau[:, 0]], axis=2)
    return {
        "normal": _divide_out([_Nodes(*grid, *normal[:, :, : len(grid[0])])]),
        "student_t": _divide_out([_Nodes(*grid, *student)]),
        "mixture": _divide_out(_mixture_nodes(grid, normal, len(mu), step)),
    }


def _stretched(centre: float, finest: float, growth: float, reach: float) -> tuple[Floats, Floats]:
    """Points that spread out with their distance from `centre`, and their quadrature weights."""
    count = math.ceil(math.asinh(reach * growth / finest) / growth)
    angles = growth * np.arange(-count, count + 1)
    return centre + finest / growth * np.sinh(angles), finest * np.cosh(angles)


def _locate_mu(controls: Likelihoods, priors: Priors) -> tuple[float, float]:
    """Roughly where mu lies and the least that its SD may be, with outliers given little weight."""
    near = find_peaks(controls, 1.0)
    linear_term, precision = fit_parabolas(controls, near, np.full(len(near), 0.05))
    centre, variance = 0.0, 1.0
    for _ in range(50):
        shrinkage = 1.0 / (1.0 + precision * variance)
        deviation = variance * shrinkage * (linear_term - precision * centre)
        t_weight = 4.0 / (3.0 + deviation**2 / variance)
        information = priors.mu_sd**-2 + (t_weight * shrinkage * precision).sum()
        centre = (t_weight * shrinkage * linear_term).sum() / information
        squares = (t_weight * (deviation**2 + variance * shrinkage)).sum()
        variance = (2.0 * priors.tau2_scale + squares) / (2.0 * priors.tau2_shape + len(near))
    return centre, information**-0.5


def _curves(controls: Likelihoods, peaks: Floats, bias: Floats, weights: Floats) -> Floats:
    """(likelihood or lower tail, control, point), each times the point's weight.

    The tail is the normal approximation by the signed root of the likelihood ratio. At zero events, where
    that is poor, it is half the chance of zero.
    """
    drop = np.maximum(log_likelihood(controls, peaks) - log_likelihood(controls, bias[:, None]), 0.0)
    likelihood = np.exp(-np.minimum(drop, 600.0))
    lower_tail = special.ndtr(np.sign(peaks - bias[:, None]) * np.sqrt(2.0 * drop))
    lower_tail = np.where(peaks < 1.0 - SEARCH_LIMIT, 0.5 * likelihood, lower_tail)
    # A peak too sharp for the grid is widened until it shows, keeping its area.
    spacing = np.interp(peaks, bias, weights)
    scaled_precision = fit_parabolas(controls, peaks, 0.5 * spacing)[1] * spacing**2
    widened = np.exp(-np.minimum(0.5 * ((bias[:, None] - peaks) / spacing) ** 2, 600.0))
    likelihood = np.where(
        scaled_precision > 1.0, widened / np.sqrt(np.maximum(scaled_precision, 1.0)), likelihood
    )
    return np.array([likelihood.T, lower_tail.T]) * weights


def _mixture_nodes(grid: list[Floats], normal: Floats, n_mu: int, step: float) -> Iterator[_Nodes]:
    """A mixture's integrals are two normals'. Scales are evenly spaced in logs, so both are at hand."""
    every = np.arange(len(grid[0]))
    plausible = np.zeros(len(every), bool)
    for share, ratio in ((0.02, 3.0), (0.1, 6.0), (0.25, 15.0), (0.3, 3.0)):
        wide = normal[0][:, every + n_mu * round(math.log(ratio) / step)]
        pilot = grid[2] + np.log((1.0 - share) * normal[0][:, every] + share * wide + _TINY).sum(axis=0)
        plausible |= pilot > pilot.max() - _NEGLIGIBLE
    kept = every[plausible]
    mu, tau, log_prior = (values[kept] for values in grid)
    tame = normal[:, :, kept]
    for rise in range(2, int(math.log(_LARGEST_RATIO) / step), 2):
        ratio, excess = math.exp(rise * step), normal[:, :, kept + n_mu * rise] - tame
        of_ratio = math.log(ratio / (ratio - 1.0))
        of_ratio -= 0.5 * (math.log((ratio - 1.0) / WILD_EXCESS_MEDIAN) / WILD_EXCESS_LOG_SD) ** 2
        for share in special.expit(np.arange(-6.0, 1.5, 4.0 * step)):
            of_share = WILD_SHARE_PRIOR[0] * math.log(share) + WILD_SHARE_PRIOR[1] * math.log1p(-share)
            yield _Nodes(mu, tau, log_prior + of_ratio + of_share, *(tame + share * excess))


def _divide_out(batches: Iterable[_Nodes]) -> LeftOut:
    """Sum over the nodes with all controls, and with each one left out."""
    heights, with_all, without = [], [], []
    for nodes in batches:
        marginal_likelihood = nodes.marginal_likelihood + _TINY
        log_posterior = nodes.log_prior + np.log(marginal_likelihood).sum(axis=0)
        heights.append(log_posterior.max())
        posterior = np.exp(np.maximum(log_posterior - heights[-1], -700.0))
        moments = np.array([np.ones_like(nodes.mu), nodes.mu, nodes.tau])
        left_out = posterior / marginal_likelihood
        with_all.append(moments @ posterior)
        without.append([*(moments @ left_out.T), (left_out * nodes.lower_tail).sum(axis=1)])
    weights = np.exp(np.array(heights) - max(heights))
    mass, mu, tau = np.tensordot(weights, with_all, 1)
    mass_without, mu_without, tau_without, tail = np.tensordot(weights, without, 1)
    below = np.clip(tail / mass_without, 0.0, 1.0)
    return LeftOut(
        log_score=np.log(mass / mass_without),
        tail_probability=2.0 * np.minimum(below, 1.0 - below),
        mu_shift=mu / mass - mu_without / mass_without,
        tau_shift=tau / mass - tau_without / mass_without,
    )
