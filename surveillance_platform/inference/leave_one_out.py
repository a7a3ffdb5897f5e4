"""How well each bias family predicts each control from the others, by quadrature.

Sampling is a poor tool here: an outlier's predictive density comes from values of tau that the other controls
make too rare to draw. So each control's likelihood is integrated against the bias distribution at every node
of a grid of parameters. Leaving a control out is then a division.

The calibrated test has its own quadrature over (mu, tau), in `analysis/sequential/null_bias.py`. That covers
only the posterior given all controls, which is too narrow here: an outlier's score can be wrong by hundreds.
This grid also covers each posterior with one control left out, and takes ten to thirty times as long.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from surveillance_platform.inference.arrays import Floats
from surveillance_platform.inference.jit.kernels import kernel
from surveillance_platform.inference.likelihood.forms import Likelihoods, log_likelihood
from surveillance_platform.inference.likelihood.peaks import SEARCH_LIMIT, find_peaks, fit_parabolas
from surveillance_platform.inference.model import (
    WILD_EXCESS_LOG_SD,
    WILD_EXCESS_MEDIAN,
    WILD_SHARE_PRIOR,
    Priors,
)
from surveillance_platform.inference.signed_root import LOWEST, signed_root_tails

_TINY = 1e-250
_LEAST_TAU, _LARGEST_TAU, _LARGEST_RATIO = 0.01, 8.0, 40.0
_NEGLIGIBLE = 20.0  # in log posterior density
_STRIDE = 4  # of the pilot grid, which finds the nodes that are not negligible
_PILOT_MIXTURES = ((0.02, 3.0), (0.1, 6.0), (0.25, 15.0), (0.3, 3.0))  # share, ratio
_SCALES_AT_ONCE = 8
_FACTORS_AT_ONCE = 100  # each is at least the least share, so their product cannot underflow


class LeftOut(NamedTuple):
    """Arrays over controls."""

    log_score: Floats
    tail_probability: Floats
    mu_shift: Floats
    tau_shift: Floats


class _Nodes(NamedTuple):
    """Some nodes of a family's grid, each with the same `shares` of wild bias.

    The integrals are (marginal likelihood or chance of a result below the control's, control, node).
    """

    mu: Floats
    tau: Floats
    shares: Floats
    log_prior: Floats  # share, node: with the quadrature weight
    tame: Floats
    wild: Floats


def leave_one_out(controls: Likelihoods, priors: Priors) -> dict[str, LeftOut]:
    """Score one exposure's controls under each family. Their likelihoods must not overlap."""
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

    squares, coarse = (bias - mu[:, None]) ** 2, slice(None, None, _STRIDE)
    pilots = _pilots(curves[:1], squares[coarse], scales[coarse], len(tau[coarse]), step * _STRIDE, priors)
    of_tau, of_mu = _plausible_box(log_prior[coarse, coarse], pilots)
    grid = [array[of_tau, of_mu].ravel() for array in np.broadcast_arrays(mu, tau, log_prior)]
    tau, squares = tau[of_tau, 0], squares[of_mu]
    scales = scales[of_tau.start :][: len(tau) + math.ceil(math.log(_LARGEST_RATIO) / step)]
    normal, student = _integrate(curves, squares, scales), _integrate(curves, squares, tau, priors.bias_df)
    return {
        "normal": _divide_out([_unmixed(grid, normal)]),
        "student_t": _divide_out([_unmixed(grid, student)]),
        "mixture": _divide_out(_mixture_nodes(grid, normal, len(squares), step)),
    }


def _integrate(curves: Floats, squares: Floats, scales: Floats, df: int | None = None) -> Floats:
    """Integrate `curves` against the normal or t density at each node, ordered by scale and then by mu.

    `squares` are the squared distances from each mu to each point.
    """
    found = np.empty((len(curves) * curves.shape[1], len(scales), len(squares)))
    area = math.sqrt(df) * special.beta(0.5, 0.5 * df) if df else math.sqrt(2.0 * math.pi)
    for first in range(0, len(scales), _SCALES_AT_ONCE):
        some = slice(first, first + _SCALES_AT_ONCE)
        shape = np.einsum("s,mp->smp", scales[some] ** -2.0 / (df or -2.0), squares)
        if df:
            np.log1p(shape, out=shape)
            shape *= -0.5 * (df + 1)
        np.exp(shape.clip(LOWEST, 0.0, out=shape), out=shape)
        integrals = curves.reshape(len(found), -1) @ shape.reshape(-1, shape.shape[2]).T
        found[:, some] = integrals.reshape(len(found), -1, len(squares)) / (area * scales[some, None])
    found = found.reshape(*curves.shape[:2], -1)
    found[0] += _TINY
    return found


def _pilots(
    likelihoods: Floats, squares: Floats, scales: Floats, n_tau: int, step: float, priors: Priors
) -> Iterator[Floats]:
    """Marginal likelihoods, as (control, node), under the normal, the t and a few mixtures."""
    [normal] = _integrate(likelihoods, squares, scales)
    yield normal[:, : n_tau * len(squares)]
    yield _integrate(likelihoods, squares, scales[:n_tau], priors.bias_df)[0]
    yield from _pilot_mixtures(normal, n_tau * len(squares), len(squares), step)


def _pilot_mixtures(normal: Floats, n_nodes: int, n_mu: int, step: float) -> Iterator[Floats]:
    for share, ratio in _PILOT_MIXTURES:
        first = n_mu * round(math.log(ratio) / step)
        yield (1.0 - share) * normal[:, :n_nodes] + share * normal[:, first : first + n_nodes]


def _plausible_box(log_prior: Floats, pilots: Iterable[Floats]) -> list[slice]:
    """The ranges of tau and mu that cover the pilot posteriors, with all controls and with each left out."""
    plausible = np.zeros(log_prior.size, bool)
    for marginal_likelihood in pilots:
        logs = np.log(marginal_likelihood)
        with_all = log_prior.ravel() + logs.sum(axis=0)
        posteriors = np.vstack([with_all, with_all - logs])
        # Asked this way round, a posterior that is not a number keeps every node, and shows in the result.
        plausible |= ~(posteriors < posteriors.max(axis=1, keepdims=True) - _NEGLIGIBLE).all(axis=0)
    return [
        slice(max(_STRIDE * (places.min() - 1) + 1, 0), _STRIDE * (places.max() + 1))
        for places in plausible.reshape(log_prior.shape).nonzero()
    ]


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
    """(likelihood or lower tail, control, point), each times the point's weight."""
    curves, tops = log_likelihood(controls, bias[:, None]).T, log_likelihood(controls, peaks)
    likelihood = np.exp(np.clip(curves - tops[:, None], LOWEST, 0.0))
    mirrored = np.where(peaks < 1.0 - SEARCH_LIMIT, np.inf, -peaks)
    lower_tail = signed_root_tails(curves, -bias, mirrored, tops, np.ones(len(peaks)))
    # A peak too sharp for the grid is widened until it shows, keeping its area.
    spacing = np.interp(peaks, bias, weights)
    scaled_precision = fit_parabolas(controls, peaks, 0.5 * spacing)[1] * spacing**2
    sharp = scaled_precision > 1.0
    widened = -0.5 * ((bias - peaks[sharp, None]) / spacing[sharp, None]) ** 2
    likelihood[sharp] = np.exp(np.maximum(widened, LOWEST)) / np.sqrt(scaled_precision[sharp, None])
    return np.array([likelihood, lower_tail]) * weights


def _unmixed(grid: list[Floats], integrals: Floats) -> _Nodes:
    mu, tau, log_prior = grid
    own = np.ascontiguousarray(integrals[:, :, : len(mu)])
    return _Nodes(mu, tau, np.zeros(1), log_prior[None], own, own)


def _mixture_nodes(grid: list[Floats], normal: Floats, n_mu: int, step: float) -> Iterator[_Nodes]:
    """The mixture's nodes. Scales are evenly spaced in logs, so `normal` holds both its components."""
    plausible = np.zeros(len(grid[0]), bool)
    for marginal_likelihood in _pilot_mixtures(normal[0], len(plausible), n_mu, step):
        pilot = grid[2] + np.log(marginal_likelihood).sum(axis=0)
        plausible |= pilot > pilot.max() - _NEGLIGIBLE
    kept = np.flatnonzero(plausible)
    mu, tau, log_prior = (values[kept] for values in grid)
    tame, shares = normal.take(kept, axis=2), special.expit(np.arange(-6.0, 1.5, 4.0 * step))
    of_share = WILD_SHARE_PRIOR[0] * np.log(shares) + WILD_SHARE_PRIOR[1] * np.log1p(-shares)
    log_prior = log_prior + of_share[:, None]
    for rise in range(2, int(math.log(_LARGEST_RATIO) / step), 2):
        ratio = math.exp(rise * step)
        of_ratio = math.log(ratio / (ratio - 1.0))
        of_ratio -= 0.5 * (math.log((ratio - 1.0) / WILD_EXCESS_MEDIAN) / WILD_EXCESS_LOG_SD) ** 2
        yield _Nodes(mu, tau, shares, log_prior + of_ratio, tame, normal.take(kept + n_mu * rise, axis=2))


@kernel
def _multiply(tame: Floats, wild: Floats, shares: Floats, products: Floats) -> None:
    """Multiply each (share, node) by every control's mixed likelihood."""
    for control in range(len(tame)):
        for index in range(len(shares)):
            share = shares[index]
            for node in range(tame.shape[1]):
                products[index, node] *= (1.0 - share) * tame[control, node] + share * wild[control, node]


@kernel
def _divide(tame: Floats, wild: Floats, shares: Floats, posterior: Floats, left_out: Floats) -> None:
    """Add up over shares the posterior without each control, as (tame or wild part, control, node)."""
    for control in range(len(tame)):
        for index in range(len(shares)):
            share = shares[index]
            for node in range(tame.shape[1]):
                mixed = (1.0 - share) * tame[control, node] + share * wild[control, node]
                weight = posterior[index, node] / mixed
                left_out[0, control, node] += (1.0 - share) * weight
                left_out[1, control, node] += share * weight


def _log_posterior(nodes: _Nodes) -> Floats:
    """The log posterior, as (share, node). Likelihoods are multiplied in groups, to save logarithms."""
    log_posterior = nodes.log_prior
    for first in range(0, nodes.tame.shape[1], _FACTORS_AT_ONCE):
        tame, wild = (each[0, first : first + _FACTORS_AT_ONCE] for each in (nodes.tame, nodes.wild))
        larger, products = np.maximum(tame, wild), np.ones(log_posterior.shape)
        _multiply(tame / larger, wild / larger, nodes.shares, products)
        log_posterior = log_posterior + np.log(products) + np.log(larger).sum(axis=0)
    return log_posterior


def _divide_out(batches: Iterable[_Nodes]) -> LeftOut:
    """Sum over the nodes with all controls, and with each one left out."""
    heights, with_all, without = [], [], []
    for nodes in batches:
        log_posterior = _log_posterior(nodes)
        heights.append(log_posterior.max())
        posterior = np.exp(np.maximum(log_posterior - heights[-1], -700.0))
        moments = np.array([np.ones_like(nodes.mu), nodes.mu, nodes.tau])
        left_out = np.zeros(nodes.tame.shape)
        _divide(nodes.tame[0], nodes.wild[0], nodes.shares, posterior, left_out)
        tail = np.vecdot(left_out[0], nodes.tame[1]) + np.vecdot(left_out[1], nodes.wild[1])
        with_all.append(moments @ posterior.sum(axis=0))
        without.append([*(left_out @ moments.T).sum(axis=0).T, tail])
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
