"""The statistic of every node, on its count or on its most likely window of days, and the null replicates."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from surveillance_platform.inference.window_scan import scan_windows, window_llr
from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.scanning.bias import Bias
from surveillance_platform.scanning.cells import NO_TRIALS, Counts
from surveillance_platform.scanning.replicates import count_maxima, day_maxima, simulate, top_windows
from surveillance_platform.scanning.tree import Tree

_LENGTHS = (4, 8, 16)  # in days. Windows are grouped at these, and each group has its own bias.
_NEARLY = 0.7  # of a node's statistic
_COMMON = 50  # a code with more cases has no greater say in how the days are shared


@dataclass(frozen=True)
class Plan:
    """`is_null` marks the negative controls among the nodes, and is None if the scan is not calibrated."""

    tree: Tree
    is_null: np.ndarray | None
    replicates: int
    seed: int
    progress: Callable[[float], None]


class Scan(ABC):
    """By node: its `counts` and its statistic, `llr`. `maxima` are the highest in each replicate.

    Each node is judged by the one of the `biases` that `groups` names. `totals` is C in the statistic.
    """

    counts: Counts
    totals: np.ndarray
    groups: np.ndarray
    biases: list[Bias]
    llr: np.ndarray
    maxima: np.ndarray
    expected: np.ndarray  # as it is reported
    windows: np.ndarray | None = None  # the first and last day

    @property
    def usual(self) -> np.ndarray:
        """The cases that each node would have at the typical bias."""
        usual = self.counts.expected.copy()
        for group, bias in enumerate(self.biases):
            usual[self.groups == group] = self.counts.mean(bias.centres)[self.groups == group]
        return usual

    @property
    def compared(self) -> np.ndarray:
        """Each node's cases in the comparison, or NaN unless the scan is binomial."""
        is_binomial = (self.counts.trials < UNLIMITED) & (self.windows is None)
        return np.where(is_binomial, (self.counts.trials - self.counts.observed).round(), np.nan)

    def statistic(self, nodes: np.ndarray, counts: Counts, totals: np.ndarray) -> np.ndarray:
        found = window_llr(counts.observed, counts.expected, totals)
        for group, bias in enumerate(self.biases):
            own = self.groups[nodes] == group
            found[own] = bias.llr(nodes[own], counts.at(own), totals[own])
        return found

    @abstractmethod
    def codes_of(self, node: int, codes: np.ndarray) -> Counts:
        """The counts of these codes, on the days of a node's window."""

    def part_of(self, node: int, codes: np.ndarray) -> float:
        """The statistic that a node would have with these of its codes alone."""
        own = self.codes_of(node, codes).total()
        return self.statistic(np.array([node]), own, self._totals_for(node, own))[0]

    def gain(self, node: int, parts: Counts) -> np.ndarray:
        """The ordinary statistic of parts of a node, at the typical bias."""
        centre = self.biases[self.groups[node]].centres[node] if self.biases else 0.0
        return window_llr(parts.observed, parts.mean(centre), self._totals_for(node, parts))

    def _totals_for(self, node: int, parts: Counts) -> np.ndarray:
        return parts.trials if self.totals[node] == self.counts.trials[node] else self.totals[[node]]

    def p_values(self) -> np.ndarray:
        as_high = len(self.maxima) - np.searchsorted(self.maxima, self.llr - 1e-9)
        return (1 + as_high) / (1 + len(self.maxima))

    def critical_value(self, alpha: float) -> float:
        """A statistic over this has a p-value of at most alpha.

        Beyond the replicates' reach it follows the tail of a log likelihood ratio, which falls as exp(-llr).
        """
        rank = alpha * (1 + len(self.maxima)) + 1e-9
        beyond = 0.0 if rank >= 1 else -np.log(rank) if alpha else np.inf
        return self.maxima[-max(1, int(rank))] + beyond + 1e-9


class CountScan(Scan):
    """Each code's count is Poisson or binomial. With `given_total`, Poisson counts add up to the total."""

    def __init__(self, plan: Plan, codes: Counts, given_total: bool) -> None:
        tree, total = plan.tree, int(codes.observed.sum())
        if given_total and total:
            codes = codes._replace(expected=codes.expected * total / codes.expected.sum())
        self.expected = tree.below @ codes.expected
        if plan.is_null is not None and codes.lacks_zeros:
            codes = codes._replace(expected=codes.expected / -np.expm1(-codes.expected))
        self._codes, self.counts = codes, Counts(*(tree.below @ each for each in codes))
        total = total if given_total and plan.is_null is None else 0
        self.totals = np.full(len(tree.ids), float(total)) if total else self.counts.trials
        self.groups, self.biases, means = np.zeros(len(tree.ids), int), [], codes.expected
        if plan.is_null is not None:
            self.biases = [Bias.learn(tree, self.counts, codes.expected, plan.is_null)]
            means = codes.mean(self.biases[0].centres[tree.sizes.argmin()])
        self.llr = self.statistic(np.arange(len(tree.ids)), self.counts, self.totals)
        order = np.argsort(means, kind="stable")  # in which the processor best foresees their counts
        of_codes = means[order], codes.trials[order], total, *_indices(tree.below.T.tocsr()[order])
        arguments = *of_codes, tree.below @ means, self.totals
        self.maxima = simulate(count_maxima, arguments, plan.replicates, plan.seed, plan.progress)

    def codes_of(self, node: int, codes: np.ndarray) -> Counts:
        return self._codes.at(codes)


class Windows(NamedTuple):
    """The windows of a range of days, by the place of the first day and that after the last."""

    starts: np.ndarray
    stops: np.ndarray
    shares: np.ndarray  # of all cases

    @classmethod
    def of(cls, first_day: int, by_day: np.ndarray) -> "Windows":
        """The shortest come first, and so win a tie."""
        starts, stops = scan_windows(first_day, first_day + len(by_day) - 1)
        order, before = np.lexsort((starts, stops - starts)), np.append(0, by_day.cumsum()) / by_day.sum()
        return cls(starts[order], stops[order], (before[stops] - before[starts])[order])

    def for_kernel(self, is_chosen: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, ...]:
        """The `shares`, `runs` and `least` of `_top_window`."""
        lengths, firsts, counts = np.unique(self.stops - self.starts, return_index=True, return_counts=True)
        own = np.isin(lengths, (self.stops - self.starts)[is_chosen])
        runs = np.stack([lengths, firsts, counts], axis=1)[own]
        return self.shares, runs, np.minimum.reduceat(self.shares, firsts)[own]

    def most_uneven(self, so_far: np.ndarray, is_chosen: np.ndarray) -> int:
        """The chosen window in which the largest nodes stray furthest from what is expected, either way."""
        large = so_far[np.argsort(-so_far[:, -1], kind="stable")[:500]]
        starts, stops, shares = (each[is_chosen] for each in self)
        expected = large[:, -1:] * shares
        squares = (large[:, stops] - large[:, starts] - expected) ** 2 / (expected * (1 - shares) + 1e-9)
        return np.flatnonzero(is_chosen)[squares.clip(0, 16).sum(axis=0).argmax()]


class DayScan(Scan):
    """`cases` is by code and day. Days are shared as all cases share them, or evenly if `is_uniform`."""

    def __init__(self, plan: Plan, cases: np.ndarray, first_day: int, is_uniform: bool) -> None:
        tree, by_code, nodes = plan.tree, cases.sum(axis=1), np.arange(len(plan.tree.ids))
        self._first_day, self._is_uniform = first_day, is_uniform
        self._so_far = np.pad(cases.cumsum(axis=1), ((0, 0), (1, 0)))
        so_far = (tree.below @ self._so_far).astype(np.int32)
        trials = so_far[:, -1].clip(1).astype(float)
        self.totals = trials if is_uniform else np.full(len(nodes), float(by_code.sum()))
        self._by_day = np.ones(cases.shape[1]) if is_uniform else cases.sum(axis=0)
        self.maxima = self._simulate(plan, cases, trials, Windows.of(first_day, self._by_day))
        if plan.is_null is not None and not is_uniform:
            # Otherwise the pattern of one common code would show, reversed, in all the others.
            self._by_day = (1 / np.maximum(by_code, _COMMON)) @ cases
        starts, stops, shares = windows = Windows.of(first_day, self._by_day)

        def counts_in(tops: np.ndarray | int) -> Counts:
            observed = so_far[nodes, stops[tops]] - so_far[nodes, starts[tops]]
            return Counts(observed.astype(float), so_far[:, -1] * shares[tops], trials)

        groups = np.digitize(stops - starts, () if plan.is_null is None else _LENGTHS)
        self.biases, tops, llrs = [], [], []
        for number, group in enumerate(np.unique(groups)):
            if plan.is_null is not None:
                worst = counts_in(windows.most_uneven(so_far[tree.is_distinct], groups == group))
                self.biases.append(Bias.learn(tree, worst, by_code, plan.is_null, not is_uniform))
            tops.append(top_windows(so_far, self.totals, *windows.for_kernel(groups == group)))
            self.groups = np.full(len(nodes), number)
            llrs.append(self.statistic(nodes, counts_in(tops[-1]), self.totals))
        # Of the windows that nearly reach a node's statistic, the one shown is the likeliest on its own.
        self.llr = np.max(llrs, axis=0)
        own = np.array([window_llr(*counts_in(each)[:2], self.totals) for each in tops])
        self.groups = np.where(llrs >= _NEARLY * self.llr, own, -1).argmax(axis=0)
        top = np.choose(self.groups, tops)
        self.counts, self._ends = counts_in(top), np.stack([starts[top], stops[top]], axis=1)
        self.windows = self._ends + np.array([first_day, first_day - 1])
        self.expected = self.counts.expected

    def _simulate(self, plan: Plan, cases: np.ndarray, trials: np.ndarray, windows: Windows) -> np.ndarray:
        nodes, n_days = np.flatnonzero(plan.tree.is_distinct & (trials >= 2)), cases.shape[1]
        nodes = nodes[np.argsort(-trials[nodes], kind="stable")]
        ceilings = window_llr(trials, trials * windows.shares.min(), self.totals)
        days = np.repeat(np.tile(np.arange(n_days, dtype=np.uint16), len(cases)), cases.ravel())
        of_cases = days, n_days, self._is_uniform, np.append(0, cases.sum(axis=1).cumsum()).astype(np.uint32)
        of_nodes = *_indices(plan.tree.below[nodes]), ceilings[nodes], self.totals[nodes]
        arguments = *of_cases, *of_nodes, *windows.for_kernel()
        return simulate(day_maxima, arguments, plan.replicates, plan.seed, plan.progress)

    def codes_of(self, node: int, codes: np.ndarray) -> Counts:
        start, stop, whole = self._so_far[codes][:, [*self._ends[node], -1]].T.astype(float)
        share = self.counts.expected[node] / self.counts.trials[node]
        return Counts(stop - start, whole * share, whole.clip(NO_TRIALS))

    def days_of(self, codes: np.ndarray) -> pl.DataFrame:
        """The observed and expected cases of these codes on each day."""
        observed = np.diff(self._so_far[codes].sum(axis=0))
        expected = observed.sum() * self._by_day / self._by_day.sum()
        days = self._first_day + np.arange(len(observed))
        return pl.DataFrame({"day": days, "observed": observed, "expected": expected})


def _indices(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Unsigned, which spares Numba a check on each use."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)
