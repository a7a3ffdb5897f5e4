"""From the statistics of one or two scans to a row for each node, and the branches that alert."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from surveillance_platform.inference.window_scan import window_llr
from surveillance_platform.scanning.cells import Counts
from surveillance_platform.scanning.scans import Scan
from surveillance_platform.scanning.tree import Tree

# In log likelihood: what a wider branch must gain over a narrower one, and what each further alert costs.
_WIDER, _FURTHER = 1.0, 3.0
_LITTLE = 0.2  # of a node's expected cases


class Nodes:
    """Several scans share alpha evenly.

    A node takes the last of them in which it passes, or else the first that gives its lowest p-value.
    """

    def __init__(self, tree: Tree, scans: Sequence[Scan], alpha: float, min_events: int = 0) -> None:
        self._tree, self._scans = tree, scans
        self._bars = [each.critical_value(alpha / len(scans)) for each in scans]
        self._p_values = np.array([each.p_values() for each in scans])
        self._which = self._p_values.argmin(axis=0)
        for number, (scan, bar) in enumerate(zip(scans, self._bars, strict=True)):
            self._which[scan.llr > bar] = number
        self._observed = self._chosen([each.counts.observed for each in scans])
        self._llr = self._chosen([each.llr for each in scans])
        self._gains = np.zeros(len(tree.ids))  # of each alert, on the codes that belong to it
        passing = np.flatnonzero(
            (self._llr > np.take(self._bars, self._which)) & (self._observed >= min_events)
        )
        self._passing = passing[np.lexsort((-tree.depth[passing], tree.sizes[passing]))]
        self._owners = self._name()
        self.alerts = np.unique(self._owners[self._owners >= 0])

    def frame(self) -> pl.DataFrame:
        """The strongest first, and of equals the deepest."""
        tree, scans, n_nodes = self._tree, self._scans, len(self._tree.ids)
        no_days = np.full((n_nodes, 2), np.nan)
        days = np.choose(self._which[:, None], [no_days if s.windows is None else s.windows for s in scans])
        others = np.setdiff1d(self._passing, self.alerts)
        explaining = tree.ids.gather([self._main_owner(node) for node in others])
        columns = {
            "node_id": tree.ids,
            "observed": self._observed,
            "expected": self._chosen([each.expected for each in scans]),
            "llr": self._llr,
            "p_value": (len(scans) * self._chosen([*self._p_values])).clip(0, 1),
            "first_day": pl.Series(days[:, 0], nan_to_null=True).cast(pl.Int64),
            "last_day": pl.Series(days[:, 1], nan_to_null=True).cast(pl.Int64),
            "comparator_observed": pl.Series(self._chosen([s.compared for s in scans]), nan_to_null=True),
            "expected_with_bias": self._chosen([each.usual for each in scans]),
            "alert": np.isin(np.arange(n_nodes), self.alerts),
            "explained_by": tree.ids.clear(n_nodes).scatter(others, explaining),
        }
        return pl.DataFrame(columns)[np.lexsort((-tree.depth, -self._llr.round(9)))]

    def codes_of(self, node: int) -> list[str]:
        """A node's codes, the greatest excess first."""
        codes = self._tree.codes_in(node)
        own = self._scans[self._which[node]].codes_of(node, codes)
        return self._tree.codes.gather(
            codes[np.argsort(own.expected - own.observed, kind="stable")]
        ).to_list()

    def _chosen(self, by_scan: list[np.ndarray]) -> np.ndarray:
        return np.choose(self._which, by_scan)

    def _name(self) -> np.ndarray:
        """The alert that each code belongs to, or -1. Nodes are taken from the narrowest up."""
        owners = np.full(len(self._tree.codes), -1)
        for node in self._passing:
            codes = self._tree.codes_in(node)
            within = np.setdiff1d(owners[codes], -1)
            replaced = self._replaced(node, within, owners[codes]) if len(within) else within
            if replaced is None:
                continue
            taken = codes[np.isin(owners[codes], [-1, *replaced])]
            owners[taken], self._gains[node] = node, self._gain(node, taken)
            for other in replaced:  # which may reach beyond this node, by another parent
                if not self._passes(other, rest := np.flatnonzero(owners == other)):
                    owners[rest] = node
        return owners

    def _replaced(self, node: int, within: np.ndarray, owners: np.ndarray) -> np.ndarray | None:
        """The alerts `within` a node that it replaces, or None if they explain it. `owners` is by code.

        It is an alert if one raised rate fits its other codes and some of those alerts better; if several
        nearly fill it; or if its other codes pass alone. It then replaces all but those far above it.
        """
        scan, codes = self._scans[self._which[node]], self._tree.codes_in(node)
        places = np.searchsorted(within, owners, side="right")  # the other codes come first
        sums = Counts(*(np.bincount(places, each, len(within) + 1) for each in scan.codes_of(node, codes)))
        inner = sums.at(slice(1, None))
        order = np.argsort(inner.log_ratio(), kind="stable")
        joined = Counts(*(each[np.append(0, order + 1)].cumsum() for each in sums))
        apart = (self._gains[within[order]] - _FURTHER).cumsum() + _FURTHER + _WIDER
        best = np.append(0, scan.gain(node, joined.at(slice(1, None))) - apart).argmax()
        if len(within) > 1 and joined.expected[0] <= _LITTLE * joined.expected[-1]:
            best = np.maximum(best, np.searchsorted(joined.expected, joined.expected[-1] / 2))
        if not best and not self._passes(node, codes[owners < 0]):
            return None
        level = joined.at(slice(best, best + 1)).log_ratio()
        is_high = window_llr(inner.observed, inner.mean(level), inner.trials) > self._bars[self._which[node]]
        is_high[order[:best]] = False
        return within[~(is_high & (inner.log_ratio(level) > np.log(2)))]

    def _gain(self, node: int, codes: np.ndarray) -> float:
        scan = self._scans[self._which[node]]
        return scan.gain(node, scan.codes_of(node, codes).total())[0]

    def _passes(self, node: int, codes: np.ndarray) -> bool:
        which = self._which[node]
        return len(codes) > 0 and self._scans[which].part_of(node, codes) > self._bars[which]

    def _main_owner(self, node: int) -> int:
        owners = np.setdiff1d(self._owners[self._tree.codes_in(node)], -1)
        return int(owners[self._gains[owners].argmax()])
