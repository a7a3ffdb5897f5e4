"""The temporal scan statistic, on arrays (Kulldorff's, given the total)."""

import numpy as np

REPLICATES = 999
_SEED = 2003


def scan_windows(first_day: int, last_day: int) -> tuple[np.ndarray, np.ndarray]:
    """Each window's first place in the range of days, and the place after its last.

    A window lasts from 2 days to half the range, and at least a fifth of its last day's number.
    """
    n_days = last_day + 1 - first_day
    starts, stops = np.triu_indices(n_days + 1, 2)
    lengths = stops - starts
    is_kept = (2 * lengths <= n_days) & (5 * lengths >= first_day + stops - 1)
    return starts[is_kept], stops[is_kept]


def window_llr(cases: np.ndarray, expected: np.ndarray, total: np.ndarray | float) -> np.ndarray:
    """c ln(c/e) + (C - c) ln((C - c)/(C - e)) where c > e and c >= 2, and otherwise 0.

    It is the binomial ratio for C trials, and the Poisson one for a vast C. It uses only ufuncs and has no
    branch, so that Numba can compile it as it is, for scalars too.
    """
    tiny = 1e-100
    inside = cases * np.log(np.maximum(cases, tiny) / np.maximum(expected, tiny))
    fall = np.maximum((expected - cases) / np.maximum(total - expected, tiny), 2e-16 - 1)
    return (inside + (total - cases) * np.log1p(fall)) * ((cases > expected + 1e-9) & (cases >= 2))


def scan_days(observed: np.ndarray, expected: np.ndarray, first_day: int) -> tuple[slice, float, float]:
    """The most likely cluster's places, its log likelihood ratio and its p-value.

    The arrays are by group and day. Each replicate deals every group's events among its own expected days.
    """
    starts, stops = scan_windows(first_day, first_day + observed.shape[1] - 1)

    def within(by_day: np.ndarray) -> np.ndarray:
        so_far = np.append(0, by_day.cumsum())
        return so_far[stops] - so_far[starts]

    random, total, means = np.random.default_rng(_SEED), observed.sum(), within(expected.sum(axis=0))
    ratios = window_llr(within(observed.sum(axis=0)), means, total)
    top = int(np.lexsort((stops - starts, -ratios.round(9)))[0])  # of equals, the shortest
    order = np.lexsort(expected.T.round(9))  # so that the order of the groups does not matter
    groups = zip(observed[order].sum(axis=1), expected[order], strict=True)
    replicates = np.sum([random.multinomial(n, own / own.sum(), REPLICATES) for n, own in groups], axis=0)
    as_high = sum(window_llr(within(each), means, total).max() >= ratios[top] - 1e-9 for each in replicates)
    return slice(int(starts[top]), int(stops[top])), float(ratios[top]), (1 + as_high) / (1 + REPLICATES)
