"""The temporal scan, against TreeScan's answer and a plain search."""

from math import log

import numpy as np
import polars as pl
import pytest

from surveillance_platform.inference.window_scan import scan_days
from surveillance_platform_tests.benchmarks.measuring import real_data


def test_it_gives_treescans_answer():
    cases = pl.read_csv(real_data("tree-scan/example/days.csv") or pytest.skip("needs the public data"))
    observed = np.bincount(cases["day"] - 1, cases["observed"], 28).astype(int)[None]
    at, llr, p_value = scan_days(observed, np.full((1, 28), observed.mean()), 1)
    assert (at, p_value) == (slice(1, 7), 0.001) and llr == pytest.approx(23.972955, abs=1e-6)


@pytest.mark.parametrize("first_day", [0, 1])
def test_it_finds_what_a_plain_search_finds_whatever_the_order_of_the_groups(first_day):
    random = np.random.default_rng(first_day)
    shares = random.dirichlet(np.full(42, 5), 3)
    observed = np.array([random.multinomial(n, own) for n, own in zip((5, 20, 40), shares, strict=True)])
    expected, found = shares * observed.sum(axis=1, keepdims=True), {}
    for start in range(42):
        for stop in range(start + 2, min(start + 21, 42) + 1):
            c, e = observed[:, start:stop].sum(), expected[:, start:stop].sum()
            if c > e and c >= 2 and stop - start >= (first_day + stop - 1) / 5:
                found[start, stop] = c * log(c / e) + (65 - c) * log((65 - c) / (65 - e))
    at, llr, p_value = scan_days(observed, expected, first_day)
    assert (at.start, at.stop) == max(found, key=found.get) and llr == pytest.approx(max(found.values()))
    assert p_value == scan_days(observed[::-1], expected[::-1], first_day)[2] > 0.01
