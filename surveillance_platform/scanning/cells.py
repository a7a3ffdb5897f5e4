"""Lays a frame of counts out as the arrays that are scanned.

Its rows have `outcome_id`, `observed`, `expected`, `trials` and `day`. One with a day is for the scan of
days, and any other for that of counts.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.scanning.tree import Tree, places

NO_TRIALS = 1e-9  # in place of 0, by which nothing can be divided
_ZEROS_DUE = 7  # to have none of so many has a chance of 1 in 1,000


class Counts(NamedTuple):
    """`observed` cases of so many `trials`, which are `UNLIMITED` for a Poisson count."""

    observed: np.ndarray
    expected: np.ndarray
    trials: np.ndarray

    def at(self, places: np.ndarray | slice | tuple[np.ndarray, None]) -> "Counts":
        return Counts(*(each[places] for each in self))

    def total(self) -> "Counts":
        return Counts(*(each.sum(keepdims=True) for each in self))

    def mean(self, bias: np.ndarray | float) -> np.ndarray:
        """The expected cases, once their odds are multiplied by exp(bias)."""
        raised = self.expected * np.exp(bias)
        return raised / (1 + (raised - self.expected) / self.trials)

    def variance(self, bias: np.ndarray | float = 0.0) -> np.ndarray:
        mean = self.mean(bias)
        return mean * (1 - mean / self.trials)

    def log_ratio(self, bias: np.ndarray | float = 0.0, added: float = 0.5) -> np.ndarray:
        """How far the log odds are above those at that bias, with `added` cases on each side."""
        seen, due = (
            (each + added) / (self.trials - each + added) for each in (self.observed, self.mean(bias))
        )
        return np.log(seen / due)

    @property
    def lacks_zeros(self) -> bool:
        """Whether the codes with no case must have been left out. The others then have at least one each."""
        is_poisson = (self.trials >= UNLIMITED).all()
        return bool(is_poisson and self.observed.all() and np.exp(-self.expected).sum() > _ZEROS_DUE)


def counts_of(cells: pl.DataFrame, tree: Tree) -> Counts:
    rows = cells.filter(pl.col("day").is_null())
    at = places(tree.codes, rows["outcome_id"])
    observed, expected, trials = (np.bincount(at, rows[name], len(tree.codes)) for name in Counts._fields)
    _refuse_subtotals(tree, observed, expected * (trials >= UNLIMITED))
    return Counts(observed, expected, trials.clip(NO_TRIALS))


def cases_by_day(cells: pl.DataFrame, tree: Tree, first: int, last: int) -> np.ndarray:
    rows = cells.drop_nulls("day")
    limits.SCANNED_CASES.check(int(rows["observed"].sum()), "the data")
    cases = np.zeros((len(tree.codes), last + 1 - first), np.int32)
    at = places(tree.codes, rows["outcome_id"]), rows["day"].to_numpy() - first
    np.add.at(cases, at, rows["observed"].cast(pl.Int32).to_numpy())
    return cases


def _refuse_subtotals(tree: Tree, observed: np.ndarray, expected: np.ndarray) -> None:
    """A code's own row is added to those of its subcodes, so it must not hold them already."""
    nodes = places(tree.ids, tree.codes)
    is_leaf = tree.sizes[nodes] == 1
    seen, due = ((tree.below @ (each * is_leaf))[nodes] for each in (observed, expected))
    is_sum = (seen == observed) & np.isclose(due, expected, rtol=1e-3, atol=0) & (expected > 0)
    if is_sum[~is_leaf].all() and observed[~is_leaf].any():
        fault = "are the sums of their subcodes, which the scan would count twice; leave those rows out"
        codes = listed(tree.codes.filter(~is_leaf).to_list(), 5)
        raise InputError(f"the rows of {codes} {fault}", f"some rows {fault}")
