"""The terms that tie together the betas of exposures that patients had at the same time."""

from collections import Counter
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np

from surveillance_platform.inference.arrays import Floats, Integers
from surveillance_platform.inference.jit.kernels import inline, kernel
from surveillance_platform.inference.likelihood.forms import Likelihoods, Overlaps
from surveillance_platform.inference.likelihood.terms import RATE

Patterns = Mapping[tuple[int, ...], tuple[float, float]]  # sorted cells, to observed and expected events
_TIED = 0.5  # two cells are partners when less than this share of their events tells them apart


def starts_of(lengths: Integers) -> Integers:
    """The offset of each of some consecutive runs, followed by their total length."""
    return np.concatenate([np.zeros(1, np.int64), np.cumsum(lengths, dtype=np.int64)])


def index_overlaps(patterns: Patterns, events: Floats) -> Overlaps:
    """Index the patterns of two or more cells. `events` is each cell's total over all its patterns."""
    shared = sorted(cells for cells in patterns if len(cells) > 1)
    entries = sorted((cell, cells) for cells in shared for cell in cells)
    owners = np.array([cell for cell, _ in entries], np.int64)
    together: Counter[tuple[int, int]] = Counter()
    for cells in shared:
        together.update(dict.fromkeys(combinations(cells, 2), patterns[cells][0]))
    partners = np.array(list(together), np.int64).reshape(-1, 2)
    both = events[partners].sum(axis=1)
    apart = both - 2.0 * np.array(list(together.values()))
    return Overlaps(
        starts=starts_of(np.bincount(owners, minlength=len(events))).astype(np.uint64),
        expected=np.array([patterns[cells][1] for _, cells in entries], np.float64),
        other_starts=starts_of(np.array([len(cells) - 1 for _, cells in entries], np.int64)).astype(
            np.uint64
        ),
        others=np.array([other for cell, cells in entries for other in cells if other != cell], np.uint64),
        partners=partners[apart < _TIED * both],
        partner_events=apart[apart < _TIED * both],
    )


NO_OVERLAPS = index_overlaps({}, np.zeros(0))


@inline
def shared_rate(overlaps: Overlaps, rate_ratios: Floats, cell: int) -> float:
    """What multiplies -exp(this cell's beta) in the shared terms, given every other cell's exp(beta)."""
    rate = 0.0
    for entry in range(overlaps.starts[cell], overlaps.starts[cell + 1]):
        expected = overlaps.expected[entry]
        for other in range(overlaps.other_starts[entry], overlaps.other_starts[entry + np.uint64(1)]):
            expected *= rate_ratios[overlaps.others[other]]
        rate += expected
    return rate


@kernel
def _add_shared_rates(overlaps: Overlaps, rate_ratios: Floats, rates: Floats) -> None:
    for cell in range(len(rates)):
        rates[cell] += shared_rate(overlaps, rate_ratios, cell)


def information_matrix(likelihoods: Likelihoods, beta: Floats) -> Any:
    """The sparse matrix of minus the joint log likelihood's second derivatives. The cells must be counts."""
    from scipy import sparse  # slow to load, and few studies overlap

    overlaps, cells = likelihoods.overlaps, np.arange(len(beta))
    owners = np.repeat(cells, np.diff(overlaps.starts).astype(np.int64))
    entries = np.repeat(np.arange(len(owners)), np.diff(overlaps.other_starts).astype(np.int64))
    others = overlaps.others.astype(np.int64)
    rates = overlaps.expected * np.exp(beta[owners] + np.bincount(entries, beta[others], len(owners)))
    diagonal = likelihoods.terms[RATE] * np.exp(beta) + np.bincount(owners, rates, len(beta))
    places = np.concatenate([cells, owners[entries]]), np.concatenate([cells, others])
    return sparse.csc_array((np.concatenate([diagonal, rates[entries]]), places))


def given_others(likelihoods: Likelihoods, beta: Floats) -> Likelihoods:
    """Each cell's likelihood with the other cells held at `beta`, which is again a Poisson likelihood."""
    if not len(likelihoods.overlaps.expected):
        return likelihoods
    terms = likelihoods.terms.copy()
    _add_shared_rates(likelihoods.overlaps, np.exp(beta), terms[RATE])
    return likelihoods._replace(terms=terms, overlaps=NO_OVERLAPS)
