"""How far bias alone moves a node's count, learned from the negative controls and from the mass of the tree.

Codes form one class, and the branches at each depth another. Within a class, a node with no effect has the
log rate ratio

    b ~ (1 - q) N(mu, s^2) + q N(mu, (r s)^2),    s^2 = sigma^2 (rho + (1 - rho) H)

H is the sum of the squares of its codes' shares of the node, so a bias of each code's own averages out, and
the share rho that related codes have in common does not. A share pi of the nodes that are no controls have a
real effect instead. It can only raise a count, so it does not pass for bias, which goes both ways.

The posterior of all six parameters is worked out on a grid. It gives the chance that b exceeds any x, and so
a normal score z(x). What wide branches share is in all their codes, so no class is taken to have less bias
than the shared part of a wider one.

A node's calibrated statistic is the least, over x, of z(x)^2 / 2 plus its ordinary statistic at that bias.
With no effect it is then distributed nearly as the ordinary one is with no bias.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from surveillance_platform.inference.window_scan import window_llr
from surveillance_platform.scanning.cells import Counts
from surveillance_platform.scanning.tree import Tree

_PRIOR_SD = 0.5  # of mu
_USUAL_SD = 0.35  # the mean of the exponential prior on the SD of a code's bias
# The values of each parameter, with their prior chances: first rho
_SHARED = {0.0: 0.25, 0.1: 0.25, 0.35: 0.25, 1.0: 0.25}
# q and r
_TAILS = {(0.0, 1): 0.645, (0.05, 3): 0.1, (0.05, 12): 0.005, (0.2, 2): 0.1, (0.15, 4): 0.05, (0.5, 4): 0.1}
_WIDTHS = np.sqrt([1 - q + q * r**2 for q, r in _TAILS])  # the SD of b, over s
# pi, as the shares of nodes with a small, a large and a huge effect. The last is for a harm in a wide branch.
_AFFECTED = {(0.0007,) * 3: 0.45, (0.002, 0.015, 0.004): 0.45, (0.04,) * 3: 0.05, (0.0, 0.2, 0.05): 0.05}
_EFFECTS = np.array([(0.5, 0.2), (1.4, 0.45), (2.8, 1.3)])  # the mean and SD of their log rate ratios
# Values of rho, and tails, with less posterior chance than this are dropped. Far out, where a large tree is
# judged, they would outweigh the likely ones.
_UNLIKELY = 0.04

# SDs lie on one geometric grid, so that multiplying one is a move along it.
_STEP = np.log(2) / 8
_SDS = 0.004 * np.exp(_STEP * np.arange(84))
_N_SIGMAS, _N_CENTRES = 72, 9
_SIZES = np.arange(48)  # a node's size is the number of steps from 1 down to the root of its H
_EXCESSES = np.append(0, np.geomspace(0.002, 30, 80))
_CLEAR = 3.0  # a statistic this far over the log of the number of nodes is a clear excess
_ONE_CODE = 0.8  # with a higher H, a branch is judged as a code is
# A class learns from its largest nodes, and joins the next if it has too few. Codes get three times the most.
_FEWEST, _MOST = 100, 500


@dataclass(frozen=True)
class Bias:
    """`scores` has z by class and size, at each of `_EXCESSES` above the class's centre."""

    class_centres: np.ndarray
    scores: np.ndarray
    classes: np.ndarray
    sizes: np.ndarray

    @classmethod
    def learn(
        cls, tree: Tree, nodes: Counts, weights: np.ndarray, is_null: np.ndarray, is_centred: bool = False
    ) -> Self:
        """`weights` are the codes' expected cases. Counts that are `is_centred` already have mu = 0."""
        mass = tree.below @ weights
        concentration = (tree.below @ weights**2) / np.maximum(mass**2, 1e-300)
        sizes = _steps(concentration).clip(0, _SIZES[-1])
        is_branch = concentration <= _ONE_CODE
        is_used = tree.is_distinct & ((tree.sizes == 1) | (is_branch & (mass < weights.sum() / 2)))
        information = nodes.variance()
        classes = _classes(np.where(is_branch, tree.depth[tree.twins], np.inf), is_used & (information >= 1))
        n_classes, clear = classes.max() + 1, np.log(is_used.sum() + 1) + _CLEAR
        centres, shared = np.zeros(n_classes), np.zeros(n_classes)
        scores = np.zeros((n_classes, len(_SIZES), len(_EXCESSES)))
        for each in reversed(range(n_classes)):
            members = np.flatnonzero(is_used & (classes == each) & (information > 0))
            own = members[np.lexsort((-information[members], ~is_null[members] | (information[members] < 1)))]
            own = _without_top(own[: _MOST * (1 if each else 3)], tree, nodes, is_null)
            mus = np.zeros(1) if is_centred else _likely_centres(nodes.at(own))
            posterior = _posterior(nodes.at(own), sizes[own], is_null[own], mus)
            centres[each] = posterior.sum(axis=(1, 2, 3)) @ mus
            shared[each] = np.einsum(
                "msrt,s,r,t", posterior, _SDS[:_N_SIGMAS], np.sqrt([*_SHARED]), _WIDTHS
            ).sum()
            scores[each] = _scores(posterior, mus - centres[each])
            if each:  # A clear excess in a branch is one event, and its many parts are no evidence of bias.
                found = cls(centres, scores, classes, sizes).llr(
                    members, nodes.at(members), nodes.trials[members]
                )
                for node in members[(found > clear) & ~is_null[members]]:
                    is_part = tree.ancestors[:, [node]].toarray()[:, 0] & (mass < mass[node] / 2)
                    is_used &= ~is_part | is_null
        _reconcile(scores, centres, shared + _SDS[0])
        return cls(centres, scores, classes, sizes)

    @cached_property
    def centres(self) -> np.ndarray:
        """The typical bias of each node."""
        return self.class_centres[self.classes]

    def llr(self, nodes: np.ndarray, counts: Counts, totals: np.ndarray) -> np.ndarray:
        """The calibrated statistic of these nodes. `totals` is C in the ordinary one."""
        found = window_llr(counts.observed, counts.mean(self.centres[nodes]), totals)
        rows, scores = self.classes[nodes] * len(_SIZES) + self.sizes[nodes], np.concatenate([*self.scores])
        for row in np.unique(rows[found > 0]):
            own = np.flatnonzero((found > 0) & (rows == row))
            centre, raised = self.centres[nodes[own[0]]], counts.at((own, None))
            excess = np.abs(raised.log_ratio(centre, 1e-3)) * np.linspace(0, 1, 65)
            left = window_llr(raised.observed, raised.mean(centre + excess), totals[own, None])
            found[own] = (np.interp(excess, _EXCESSES, scores[row]) ** 2 / 2 + left).min(axis=1)
        return found


def _reconcile(scores: np.ndarray, centres: np.ndarray, shared: np.ndarray) -> None:
    """Lower each class's scores to allow what the others show. `shared` has the SDs of the shared parts."""
    # A branch has at least the bias of its largest code, whose share lies between H and the root of H.
    shares = np.exp(-1.5 * _STEP * _SIZES)[:, None]
    for each in range(1, len(scores)):
        of_one_code = np.log1p(np.expm1(_EXCESSES) / shares)
        scores[each] = np.minimum(scores[each], np.interp(of_one_code, _EXCESSES, scores[0][0]))
    for deeper, wider in combinations(range(len(scores)), 2):
        above = (_EXCESSES + centres[deeper] - centres[wider]).clip(0)
        scores[deeper] = np.minimum(scores[deeper], above / shared[wider])


def _steps(variance_ratio: np.ndarray | float) -> np.ndarray:
    """How many places down `_SDS` an SD moves when its square is multiplied by this."""
    return np.rint(-np.log(np.maximum(variance_ratio, 1e-300)) / (2 * _STEP)).astype(int)


def _sd_places(sizes: np.ndarray, rho: float, ratio: float) -> np.ndarray:
    """The place of r s in `_SDS`, by sigma and size."""
    down = _steps(ratio**2 * (rho + (1 - rho) * np.exp(-2 * _STEP * sizes)))
    return (np.arange(_N_SIGMAS)[:, None] - down).clip(0, len(_SDS) - 1)


def _classes(levels: np.ndarray, is_informative: np.ndarray) -> np.ndarray:
    """Number the levels from the deepest up, joining them until each class has enough nodes."""
    classes, number, held = np.zeros(len(levels), int), 0, 0
    for level in np.unique(levels)[::-1]:
        classes[levels == level] = number
        held += is_informative[levels == level].sum()
        number, held = (number + 1, 0) if held >= _FEWEST else (number, held)
    return classes.clip(0, max(number - 1, 0))


def _rough_fit(counts: Counts) -> tuple[float, float, int]:
    """The median log ratio of the larger nodes, its spread and their number. Three more are the prior."""
    centre, prior = 0.0, np.array([-_PRIOR_SD, 0, _PRIOR_SD])
    middle, high = np.quantile(np.append(counts.variance(), 0), [0.5, 0.9])
    counts = counts.at(counts.variance() >= max(high / 10, min(middle, 5)))
    for _ in range(4):
        offsets = np.append(counts.log_ratio(centre), prior - centre)
        centre += np.median(offsets)
    return centre, 1.5 * np.median(np.abs(offsets)), len(offsets)


def _likely_centres(counts: Counts) -> np.ndarray:
    centre, spread, size = _rough_fit(counts)
    return centre + np.linspace(-4.5, 4.5, _N_CENTRES) * spread / np.sqrt(size)


def _without_top(own: np.ndarray, tree: Tree, nodes: Counts, is_null: np.ndarray) -> np.ndarray:
    """Leave out the node that stands out most, and its relatives, or it would be held against itself."""
    counts = nodes.at(own)
    centre, spread, _ = _rough_fit(counts)
    noise = 2 / (counts.variance(centre) + counts.variance(centre + counts.log_ratio(centre)))
    scores = counts.log_ratio(centre) / np.sqrt(spread**2 + noise)
    if not (scores[~is_null[own]] > 0).any():
        return own
    top = own[np.where(is_null[own], 0, scores).argmax()]
    shared = tree.below[own][:, tree.codes_in(top)].sum(axis=1)
    return own[(shared == 0) | is_null[own]]


def _log_likelihood(counts: Counts, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Of each count if its log rate ratio is normal, by Laplace's method. Nodes are the last axis."""
    weight = sd**2 * np.maximum(counts.observed * (1 - counts.observed / counts.trials), 0.5)
    peak = (mean + weight * counts.log_ratio()) / (1 + weight)
    for _ in range(4):
        due = counts.mean(peak)
        stiffness = 1 + sd**2 * due * (1 - due / counts.trials)
        peak += ((sd**2 * (counts.observed - due) - (peak - mean)) / stiffness).clip(-1, 1)
    fit = counts.observed * peak - counts.trials * np.log1p(np.expm1(peak) * counts.expected / counts.trials)
    return fit - ((peak - mean) / sd) ** 2 / 2 - np.log(stiffness) / 2


def _posterior(counts: Counts, sizes: np.ndarray, is_null: np.ndarray, mus: np.ndarray) -> np.ndarray:
    """By mu, sigma, rho and the tails."""
    null = _log_likelihood(counts, mus[:, None, None], _SDS[:, None])
    effect = _log_likelihood(counts, mus[:, None, None] + _EFFECTS[:, :1], _EFFECTS[:, 1:])
    top = null.max(axis=(0, 1))
    null, effect = (np.exp((each - top).clip(-70, 70)).astype(np.float32) for each in (null, effect))
    shares, nodes = np.array([*_AFFECTED], np.float32)[:, :, None] * ~is_null, np.arange(len(sizes))
    affected = [(1 - share.sum(axis=0), (share * effect).sum(axis=1, keepdims=True)) for share in shares]
    logs = np.zeros((len(mus), _N_SIGMAS, len(_SHARED), len(_TAILS), len(_AFFECTED)))
    for i, rho in enumerate(_SHARED):
        if i and not sizes.any():  # codes alone say nothing of rho
            logs[:, :, i] = logs[:, :, 0]
            continue
        by_ratio = {r: null[:, _sd_places(sizes, rho, r), nodes] for r in {r for _, r in _TAILS}}
        for j, (q, r) in enumerate(_TAILS):
            unaffected = (1 - q) * by_ratio[1] + q * by_ratio[r]
            for k, (rest, of_effects) in enumerate(affected):
                logs[:, :, i, j, k] = np.log(rest * unaffected + of_effects).sum(axis=-1)
    priors = -((mus / _PRIOR_SD) ** 2) / 2, np.log(_SDS[:_N_SIGMAS])
    logs += sum(np.ix_(*priors, *(np.log([*each.values()]) for each in (_SHARED, _TAILS, _AFFECTED))))
    widths = _WIDTHS[:, None]
    logs += np.log(widths) - _SDS[:_N_SIGMAS, None, None, None] * widths / _USUAL_SD
    posterior = np.exp(logs - logsumexp(logs)).sum(axis=-1)
    posterior *= posterior.sum(axis=(0, 1, 2)) >= _UNLIKELY
    posterior *= posterior.sum(axis=(0, 1, 3))[:, None] >= _UNLIKELY
    return posterior / posterior.sum()


def _scores(posterior: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """z, by size and excess. `offsets` are the values of mu, less their mean."""
    weights = np.zeros((len(_SIZES), len(_SDS), len(offsets)))
    for i, rho in enumerate(_SHARED):
        for j, (q, r) in enumerate(_TAILS):
            for share, ratio in ((1 - q, 1), (q, r)):
                places = _sd_places(_SIZES, rho, ratio)
                np.add.at(weights, (_SIZES, places), share * posterior[:, :, i, j].T[:, None])
    beyond = ndtr((offsets[:, None] - _EXCESSES) / _SDS[:, None, None])
    return -ndtri(np.tensordot(weights, beyond).clip(1e-300, 0.5))
