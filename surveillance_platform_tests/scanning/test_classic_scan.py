"""With `calibrated=False`: TreeScan's known answers, and a plain NumPy scan on random trees."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import surveillance_platform as sp
from surveillance_platform_tests.scanning import plain

KNOWN = [
    ("example/poisson.csv", {}, "Leaf9", None, 13.136308, 0.0001),
    ("example/bernoulli.csv", {}, "Node3", None, 5.095440, 0.008),
    ("example/days.csv", {}, "Node3", (4, 5), 4.796446, 0.025),
    ("example/days.csv", {"conditional": False}, "Root", (2, 7), 23.972955, 0.001),
    ("icd10cm/counts.csv.gz", {}, "G61", None, 45.460087, 0.001),
    ("icd10cm/days.csv.gz", {}, "I40", (2, 4), 28.096461, 0.001),
]


@pytest.mark.parametrize(("name", "options", "node", "days", "llr", "p_value"), KNOWN)
def test_the_known_answers_of_treescan(reference_data, name, options, node, days, llr, p_value):
    path = reference_data / "data/tree-scan" / name
    replicates = 999 if p_value == 0.001 else 9999
    found = sp.scan(path, next(path.parent.glob("tree.csv*")), replicates, calibrated=False, **options)
    top = (found.filter(node_id=node) if options else found).row(0, named=True)
    assert (top["node_id"], top["llr"]) == (node, pytest.approx(llr, abs=1e-6))
    assert days is None or (top["first_day"], top["last_day"]) == days
    assert top["p_value"] == pytest.approx(p_value, abs=3 * np.sqrt(p_value / 999))
    if "counts" in name:
        assert found.row(1)[0:4:3] == ("I40", pytest.approx(42.816629, abs=1e-6))
        assert plain.alerts(found) == ["G61", "I40", "R56"] and found["observed"].max() == 100_234


def random_tree(random, n_codes=25, n_branches=8):
    """Some nodes have two parents, and a branch has cases of its own."""
    branches = [f"b{at}" for at in range(n_branches)]
    links = [
        (each, parent)
        for at, each in enumerate(branches[1:], 1)
        for parent in random.choice(branches[:at], 2)
    ]
    codes = [f"c{at}" for at in range(n_codes)]
    links += [(each, parent) for each in codes for parent in random.choice(branches, random.integers(1, 3))]
    return pl.DataFrame(
        [tuple(map(str, each)) for each in links], ["outcome_id", "parent_id"], orient="row"
    ), [*codes, "b3"]


def assert_as_plain(found, ids, llr, p_values, replicates):
    found = pl.DataFrame({"node_id": ids}).join(found, on="node_id", maintain_order="left")
    np.testing.assert_allclose(found["llr"], llr, atol=1e-8)
    assert np.abs(found["p_value"] - p_values).max() < 2 * np.sqrt(2 / replicates)  # Kolmogorov's, at 0.001
    assert np.median(p_values[p_values < 1]) > 0.05


@pytest.mark.parametrize("size", [0.7, 60])
@pytest.mark.parametrize("kind", ["poisson", "total", "binomial"])
def test_counts_on_random_trees(kind, size):
    random = np.random.default_rng([len(kind), int(size)])
    links, codes = random_tree(random)
    ids, matrix = plain.membership(links, codes)
    expected, trials = size * random.lognormal(0, 1, len(codes)), None
    observed = random.poisson(expected)
    data = pl.DataFrame({"outcome_id": codes, "observed": observed, "expected": expected})
    if kind == "binomial":
        times = random.uniform(1, 3, len(codes))
        trials = observed + random.poisson(expected * times)
        data = data.drop("expected").with_columns(
            comparator_observed=trials - observed, person_time=1, comparator_person_time=times
        )
        expected = trials / (1 + times)
    found = sp.scan(data, links, 3999, calibrated=False, conditional=kind == "total")
    assert_as_plain(
        found, ids, *plain.count_scan(matrix, observed, expected, 3999, trials, kind == "total"), 3999
    )


@pytest.mark.parametrize("is_uniform", [False, True])
@pytest.mark.parametrize("n_cases", [40, 2000])
def test_days_on_random_trees(n_cases, is_uniform):
    random = np.random.default_rng(n_cases)
    links, codes = random_tree(random)
    ids, matrix = plain.membership(links, codes)
    which = np.append(np.arange(len(codes)), random.geometric(0.15, n_cases) % len(codes))
    days = random.integers(21, size=len(which)) if is_uniform else random.geometric(0.1, len(which)) % 21
    data = pl.DataFrame({"outcome_id": np.take(codes, which), "observed": 1, "day": days + 1})
    found = sp.scan(data, links, 1999, calibrated=False, days=(1, 21), conditional=not is_uniform)
    assert_as_plain(found, ids, *plain.day_scan(matrix, which, days, 21, 1999, is_uniform), 1999)


@pytest.mark.parametrize("calibrated", [False, True])
def test_neither_the_order_of_rows_nor_the_threads_change_anything(calibrated, monkeypatch):
    data = plain.counts(1, {"I40": 4}, code_sd=0.1)
    first = sp.scan(data, replicates=199, calibrated=calibrated)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    again = sp.scan(data.sample(fraction=1, shuffle=True, seed=1), replicates=199, calibrated=calibrated)
    assert_frame_equal(first, again, check_exact=True)


@pytest.mark.parametrize(
    ("ratios", "named"),
    [
        ({"I40.1": 12}, ["I40.1"]),
        ({"I40": 4}, ["I40"]),
        ({"I40": 30}, ["I40"]),  # in which every code would alert alone
        ({"I40.0": 12, "I43": 9, "G3": 3}, ["G3", "I40.0", "I43"]),
        ({"I40.1": 40, "I": 2}, ["I", "I40.1"]),
    ],
)
def test_an_alert_names_the_branch_that_was_raised_and_no_relative(ratios, named):
    found = sp.scan(plain.counts(2, ratios), replicates=199, calibrated=False)
    assert plain.alerts(found) == named
    others = found.filter(pl.col("p_value") <= 0.05, ~pl.col("alert"))
    assert len(others) and {*others["explained_by"]} <= {*named}
    assert found["explained_by"].count() == len(others)


def test_two_branches_that_share_the_raised_codes_give_one_alert():
    data = plain.counts(2, {"I40": 5})
    links = [(code, "other") for code in data["outcome_id"]]
    links += [(f"I40.{at}", parent) for at in range(4) for parent in ("heart", "inflammation")]
    links += [("I41.0", "heart"), ("K30.0", "inflammation")]
    tree = pl.DataFrame(links, ["outcome_id", "parent_id"], orient="row")
    named = plain.alerts(sp.scan(data, tree, 199, calibrated=False))
    assert len({*named} & {"heart", "inflammation"}) <= 1 and all(
        n.startswith(("I40", "he", "in")) for n in named
    )
    assert named


def test_an_alpha_beyond_the_replicates_can_still_be_passed():
    data = plain.counts(2, {"I40": 4})
    found = [sp.scan(data, replicates=99, calibrated=False, alpha=alpha) for alpha in (1e-6, 0.009)]
    assert [plain.alerts(each) for each in found] == [["I40"], ["I40"]]
    assert found[0]["explained_by"].count() < found[1]["explained_by"].count()


@pytest.mark.parametrize("seed", range(24))
def test_any_counts_give_finite_numbers_and_alert_if_and_only_if_some_node_passes(seed):
    random = np.random.default_rng(seed)
    links, codes = random_tree(random, random.integers(1, 14), 5)
    expected = 10.0 ** random.integers(-4, 7) * random.lognormal(0, 2, len(codes))
    observed = random.poisson(expected * random.lognormal(0, 2, len(codes)) + random.choice([0, 1, 50]))
    data = pl.DataFrame({"outcome_id": codes, "observed": observed})
    data = [
        data.with_columns(expected=expected),
        data.with_columns(comparator_observed=random.poisson(expected)),
        data.with_columns(pl.col("observed").clip(1, 500), day=random.integers(1, 4, len(codes))),
    ][seed % 3]
    found = sp.scan(data, links, 19, calibrated=bool(seed % 2), days=(1, 14) if "day" in data else None)
    assert found.select(pl.all_horizontal(pl.col(pl.Float64).is_finite()).all()).item()
    assert found["alert"].any() == (found["p_value"].min() <= 0.05)
