"""A tree scan in plain NumPy, written straight from the formulas, and made-up trees to try it on."""

import numpy as np
import polars as pl
from scipy import sparse
from scipy.special import xlogy


def membership(links, codes):
    """The nodes' ids, and a matrix with a 1 for each node and code within it."""
    parents, pairs = {}, []
    for child, parent in links.drop_nulls("parent_id")["outcome_id", "parent_id"].rows():
        parents.setdefault(child, []).append(parent)
    for place, code in enumerate(codes):
        line, newest = set(), {code}
        while newest:
            line |= newest
            newest = {parent for each in newest for parent in parents.get(each, ())}
        pairs += [(node, place) for node in line]
    ids, rows = np.unique([node for node, _ in pairs], return_inverse=True)
    return ids.tolist(), sparse.csr_array((np.ones(len(pairs)), (rows, [place for _, place in pairs])))


def llr(c, e, total=None):
    with np.errstate(all="ignore"):
        rest = e - c if total is None else xlogy(total - c, (total - c) / (total - e))
        return np.where((c > e + 1e-9) & (c >= 2), xlogy(c, c / e) + rest, 0.0)


def count_scan(matrix, observed, expected, replicates, trials=None, given_total=False):
    """Each node's statistic and p-value."""
    random, total = np.random.default_rng(0), None if trials is None else matrix @ trials
    if given_total:
        total, expected = observed.sum(), expected * observed.sum() / expected.sum()

    def draw():
        if given_total:
            return random.multinomial(total, expected / expected.sum())
        return (
            random.poisson(expected) if trials is None else random.binomial(trials, expected / trials.clip(1))
        )

    means = matrix @ expected
    maxima = [llr(matrix @ draw(), means, total).max() for _ in range(replicates)]
    return _with_p(llr(matrix @ observed, means, total), maxima)


def day_scan(matrix, codes, days, n_days, replicates, is_uniform=False):
    """The same from each case's code and day, which count from 0. Day 0 is called day 1."""
    windows = [
        (start, stop)
        for start in range(n_days)
        for stop in range(start + 2, n_days + 1)
        if stop / 5 <= stop - start <= n_days / 2
    ]
    (starts, stops), random = np.transpose(windows), np.random.default_rng(0)
    sizes = matrix @ np.bincount(codes, minlength=matrix.shape[1])
    matrix, busy = matrix[sizes >= 2], sizes >= 2

    def within(by_day):
        so_far = np.cumsum(np.insert(by_day, 0, 0, axis=-1), axis=-1)
        return so_far[..., stops] - so_far[..., starts]

    shares = within(np.ones(n_days) / n_days if is_uniform else np.bincount(days, None, n_days) / len(days))
    means, total = sizes[busy, None] * shares, sizes[busy, None] if is_uniform else len(days)

    def statistics(days):
        cases = np.bincount(codes * n_days + days, None, matrix.shape[1] * n_days).reshape(-1, n_days)
        return llr(within(matrix @ cases), means, total).max(axis=1)

    def draw():
        return random.integers(n_days, size=len(days)) if is_uniform else random.permutation(days)

    found = np.zeros(len(sizes))
    found[busy] = statistics(days)
    return _with_p(found, [statistics(draw()).max() for _ in range(replicates)])


def _with_p(found, maxima):
    as_high = len(maxima) - np.searchsorted(np.sort(maxima), found - 1e-9)
    return found, (1 + as_high) / (1 + len(maxima))


def icd_codes(letters="ABGIKM", categories=range(30, 50), subcodes=4):
    return [f"{a}{b}.{c}" for a in letters for b in categories for c in range(subcodes)]


def counts(seed, ratios=None, code_sd=0.0, category_sd=0.0, size=5.0):
    """Poisson counts of `icd_codes`, in which I40 expects 20. `ratios` is by prefix."""
    codes, random = np.array(icd_codes()), np.random.default_rng(seed)
    expected = np.where(np.char.startswith(codes, "I40"), 5, size * random.lognormal(-0.5, 1, len(codes)))
    bias = random.normal(0, code_sd, len(codes)) + random.normal(0, category_sd, len(codes) // 4).repeat(4)
    means = expected * np.exp(bias + 0.2 * bool(code_sd or category_sd))
    for prefix, ratio in (ratios or {}).items():
        means[np.char.startswith(codes, prefix)] *= ratio
    return pl.DataFrame({"outcome_id": codes, "observed": random.poisson(means), "expected": expected})


def alerts(result):
    return sorted(result.filter("alert")["node_id"])
