"""A hierarchy of codes, in which a node may have several parents.

It is given as links: a frame of `outcome_id`, `parent_id` and `outcome_name`. A root has no parent.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import polars as pl
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import limits
from surveillance_platform.inputs.codes import read_codes
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.study_data import LINKS

ROOT = "All codes"
_CATEGORY = re.compile(r"[A-Z]\d\d")


class Placed(NamedTuple):
    """Where some ids belong: the `links` above them, the node of each, and those that are `outside`."""

    links: pl.DataFrame
    nodes: dict[str, str]
    outside: list[str]


def under_prefixes(ids: Collection[str], setting: str | None) -> Placed:
    """Put I40.9 under I40, I4, I and the root. An id that is no ICD code goes straight under the root."""
    counting = {each[0] for each in ids if len(each) == 2}  # as in O1 to O12
    categories = [each for each in ids if _CATEGORY.fullmatch(each) and each[0] not in counting]
    codes = read_codes(categories, setting or "icd") | read_codes(ids, setting)
    spelled = {code.rstrip("."): each for each, code in sorted(codes.items(), reverse=True)}
    outside = sorted({*ids} - codes.keys() - {ROOT})
    levels = [pl.DataFrame({"outcome_id": outside, "parent_id": ROOT}, LINKS.to_frame()[:, :2].schema)]
    children = pl.Series("outcome_id", [*spelled], pl.String)
    while len(children):
        parents = children.str.head(-1).str.strip_suffix(".").replace("", ROOT)
        levels.append(pl.DataFrame([children, parents.alias("parent_id")]))
        children = parents.filter(parents != ROOT).unique()
    respelled = {code: each for code, each in spelled.items() if code != each}
    links = pl.concat(levels).select(pl.all().replace(respelled), outcome_name=pl.lit(None, pl.String))
    nodes = {each: spelled[code.rstrip(".")] for each, code in codes.items()}
    return Placed(links.unique().sort(pl.all()), {k: v for k, v in nodes.items() if k != v}, outside)


def within(ids: Collection[str], links: pl.DataFrame) -> Placed:
    """Find the ids in a tree. An ICD code may be spelled with its dot or without."""
    known = pl.concat([links["outcome_id"], links["parent_id"]]).drop_nulls()
    given = pl.Series([*ids], dtype=pl.String)
    outside, nodes = given.filter(~given.is_in(known.implode())).sort().to_list(), {}
    if codes := read_codes(outside, "icd"):
        spelled = {code: each for each, code in read_codes(known.unique().sort().to_list(), "icd").items()}
        nodes = {each: spelled[code] for each, code in codes.items() if code in spelled}
    outside = [each for each in outside if each not in nodes]
    return Placed(links_above(given.replace(nodes), links), nodes, outside)


def links_above(children: pl.Series, links: pl.DataFrame) -> pl.DataFrame:
    """The links of these nodes and of all their ancestors."""
    reached = [links.clear()]
    while len(children):
        is_next = links["outcome_id"].is_in(children.implode())
        reached.append(links.filter(is_next))
        children, links = reached[-1]["parent_id"].drop_nulls().unique(), links.filter(~is_next)
    return pl.concat(reached).sort(pl.all())


def check_links(links: pl.DataFrame, label: str) -> None:
    """Refuse a tree that is too large or too deep, or has a cycle."""
    ids, parents = _numbered(links, links["outcome_id"])
    limits.TREE_NODES.check(len(ids), label)
    _, loops = connected_components(parents, connection="strong")
    if (is_looped := (np.bincount(loops)[loops] > 1) | parents.diagonal()).any():
        members = ids.filter(loops == loops[is_looped.argmax()]).to_list()
        advice = "no node can be its own ancestor. Delete the wrong link; a root has a blank parent_id"
        raise InputError(
            f"{label} has a cycle through {listed(members, 10)}: {advice}", f"{label} has a cycle"
        )
    has_line, depth = np.ones(len(ids), bool), 0  # of so many ancestors
    while (has_line := parents @ has_line).any():
        limits.TREE_DEPTH.check(depth := depth + 1, label)


def _numbered(links: pl.DataFrame, more: pl.Series) -> tuple[pl.Series, sparse.csr_array]:
    """The ids in order, and the matrix of (child, parent)."""
    ids = pl.concat([links["outcome_id"], links["parent_id"], more]).drop_nulls().unique().sort()
    pairs = links.drop_nulls("parent_id")
    ends = tuple(places(ids, pairs[name]) for name in ("outcome_id", "parent_id"))
    return ids.alias("node_id"), sparse.csr_array((np.ones(len(pairs), bool), ends), (len(ids), len(ids)))


def places(ids: pl.Series, chosen: pl.Series) -> np.ndarray:
    """Where each chosen id is among the `ids`."""
    return (
        chosen.replace_strict(ids, pl.int_range(len(ids), dtype=pl.Int32, eager=True))
        .to_numpy()
        .astype(np.int32)
    )


@dataclass(frozen=True)
class Tree:
    """A code is a node that has data of its own, and is usually a leaf.

    `below` has a 1 for each (node, code) in which the code is the node or descends from it, by however many
    paths. A node's `depth` is its number of ancestors.
    """

    ids: pl.Series
    codes: pl.Series
    below: sparse.csr_array
    depth: np.ndarray
    ancestors: sparse.csr_array

    @classmethod
    def of(cls, links: pl.DataFrame, codes: pl.Series) -> Self:
        ids, parents = _numbered(links, codes)
        newest = ancestors = sparse.eye_array(len(ids), dtype=bool, format="csr")
        while (newest := (newest @ parents) > ancestors).nnz:
            ancestors = ancestors + newest
            limits.TREE_ANCESTORS.check(ancestors.nnz, "the tree")
        below = ancestors[places(ids, codes)].T.tocsr().astype(np.float64)
        return cls(ids, codes, below, np.diff(ancestors.indptr) - 1, ancestors)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of codes in each node."""
        return np.diff(self.below.indptr)

    @cached_property
    def twins(self) -> np.ndarray:
        """For each node, the deepest one with the very same codes, which is usually itself."""
        order = np.argsort(-self.depth, kind="stable")
        keys = self.below @ np.random.default_rng(0).random(len(self.codes))
        distinct, firsts = np.unique(keys[order], return_index=True)
        return order[firsts[np.searchsorted(distinct, keys)]]

    @cached_property
    def is_distinct(self) -> np.ndarray:
        return self.twins == np.arange(len(self.ids))

    def codes_in(self, node: int) -> np.ndarray:
        return self.below.indices[self.below.indptr[node] : self.below.indptr[node + 1]]

    def line_of(self, node: int) -> list[str]:
        """A node's ancestors, from the root down."""
        above = np.sort(self.ancestors[[node]].indices)
        return self.ids.gather(above[np.argsort(self.depth[above], kind="stable")][:-1]).to_list()

    def covered_by(self, ids: Collection[str]) -> np.ndarray:
        """Whether each node has only codes that lie within these nodes."""
        is_inside = self.below.T @ self.ids.is_in([*ids]).to_numpy() > 0
        return self.below @ is_inside == self.sizes
