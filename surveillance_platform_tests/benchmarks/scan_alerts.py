"""False alerts and power of the calibrated scan on all of ICD-10-CM, under several kinds of bias.

Arguments: `counts`, `looks` or `days`; the number of studies; and any names from `BIASES`. The null
replicates depend only on the expected cases, so each look's are drawn once, and serve all the studies of a
kind of bias.
"""

import sys

import numpy as np
import polars as pl

from surveillance_platform.inputs.study_data import UNLIMITED
from surveillance_platform.scanning.cells import Counts
from surveillance_platform.scanning.files import read_tree
from surveillance_platform.scanning.naming import Nodes
from surveillance_platform.scanning.scans import CountScan, DayScan, Plan
from surveillance_platform.scanning.tree import Tree, links_above
from surveillance_platform_tests.benchmarks.measuring import real_data

# The nodes that each have a bias of their own, and its SD.
BIASES = {
    "none": ("code", 0),
    "code": ("code", 0.25),
    "category": ("category", 0.25),
    "block": ("block", 0.25),
    "chapter": ("chapter", 0.25),
    "every level": ("any", 0.11),
    "wild codes": ("code", 0.15),  # one in twenty has three times that
}
N_DAYS = 56


class Studies:
    def __init__(self, folder, bias):
        rows = pl.read_csv(folder / "counts.csv.gz").sort("outcome_id")
        self.tree = tree = Tree.of(
            links_above(rows["outcome_id"], read_tree(folder / "tree.csv.gz")), rows["outcome_id"]
        )
        self.expected, self.bias, self.maxima = rows["expected"].to_numpy(), bias, {}
        is_biased = {
            "code": tree.ids.is_in(tree.codes.implode()).to_numpy(),
            "category": tree.ids.str.contains(r"^[A-Z]\d\w$").to_numpy(),
            "block": tree.depth == 2,
            "chapter": tree.depth == 1,
            "any": tree.depth > 0,
        }
        self.groups = tree.below[np.flatnonzero(is_biased[BIASES[bias][0]])].T
        self.branches = np.flatnonzero((abs(tree.below @ self.expected - 20) < 1) & (tree.sizes > 1))

    def draw_bias(self, random):
        sds = np.full(self.groups.shape[1], BIASES[self.bias][1], float)
        sds[random.random(len(sds)) < 0.05 * (self.bias == "wild codes")] *= 3
        return self.groups @ random.normal(0, sds)

    def alerts(self, look, alpha, scan_of):
        replicates = 0 if look in self.maxima else 9999
        scan = scan_of(Plan(self.tree, np.zeros(len(self.tree.ids), bool), replicates, 1, lambda share: None))
        scan.maxima = self.maxima.setdefault(look, scan.maxima)
        return Nodes(self.tree, [scan], alpha).alerts

    def of_counts(self, random, n_looks, raised):
        """The alerts of every look."""
        means = self.expected * np.exp(self.draw_bias(random) + 0.2 * (self.bias != "none")) / n_looks
        means[raised] *= 4
        observed, found = np.zeros(len(means)), []
        for look in range(1, n_looks + 1):
            observed = observed + random.poisson(means)
            codes = Counts(observed, self.expected * look / n_looks, np.full(len(means), UNLIMITED))
            found += [
                *self.alerts(look, 0.05 / n_looks, lambda plan, codes=codes: CountScan(plan, codes, False))
            ]
        return found

    def of_days(self, random):
        """The bias is the log ratio of a code's first four weeks to its last."""
        trends = np.exp(self.draw_bias(random)[:, None] * np.linspace(1, -1, N_DAYS))
        means = trends * (self.expected / trends.sum(axis=1))[:, None]
        cases = random.poisson(means)
        return self.alerts(1, 0.05, lambda plan: DayScan(plan, cases, 1, False))


def main(kind="counts", n_studies=200, *biases):
    n_studies, none = int(n_studies), np.array([], int)
    for bias in biases or BIASES:
        studies, false, found = Studies(real_data("tree-scan/icd10cm"), bias), [], []

        def run(random, raised, studies=studies):
            if kind == "days":
                return studies.of_days(random)
            return studies.of_counts(random, 12 if kind == "looks" else 1, raised)

        for seed in range(n_studies):
            random = np.random.default_rng([2026, seed, len(bias)])
            false.append(len(run(random, none)) > 0)
            if kind != "days" and seed < n_studies // (4 if kind == "looks" else 2):
                raised = studies.tree.codes_in(random.choice(studies.branches))
                found.append(
                    any(np.isin(studies.tree.codes_in(n), raised).any() for n in run(random, raised))
                )
        power = f"; {sum(found)} of {len(found)} find a fourfold risk" if found else ""
        print(f"{kind}, bias by {bias}: {sum(false)} of {n_studies} with no effect alert{power}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
