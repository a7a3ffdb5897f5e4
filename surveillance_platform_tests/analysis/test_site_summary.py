"""A shared summary holds nothing of a masked count, and what is pooled from it stays valid."""

import csv
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy import stats

from surveillance_platform.analysis.fits.arrays import log_likelihood_at
from surveillance_platform.records import read_study
from surveillance_platform.study import load_study
from surveillance_platform_tests.inputs.samples import GRID, joined, read
from surveillance_platform_tests.records.samples import day, write
from surveillance_platform_tests.small_study import configure, surveil

DESIGNS = {
    "scri": {},
    "historical": {"history": ["2020-01-01", "2020-12-31"], "strata": ["sex"]},
    "concurrent": {"strata": ["sex"]},
    "sccs": {"age_cuts": [40], "season": "quarter"},
}
POINTS = np.linspace(-3, 3, 13)


def summary(folder, monitor=None, **sections):
    configure(folder, monitor=monitor or {"outcomes": [], "negative_controls": "rest"}, **sections)
    surveil("summarize", folder, "-o", path := folder.with_suffix(".csv"))
    return path


def patients(design, events):
    """300 people with a dose each. `events` has each outcome's cases at risk, and in the comparison."""
    random = np.random.default_rng(0)
    given, ends = random.integers(0, 90, 300), random.integers(35, 150, 300)
    people = [
        (n, date(2018, 1, 1), day(given[n] + ends[n]), date(1960 + n % 40, 1, 1 + n % 29), "FFM"[n % 3])
        for n in range(300)
    ]
    middle = np.flatnonzero((given > 35) & (given < 55))  # on whose days both windows have people
    rows = [(0, "last", day(200))]
    for outcome, (at_risk, compared) in events.items():
        rows += [(middle[n], outcome, day(given[middle[n]] + 5 + n % 20)) for n in at_risk]
        rows += [
            (middle[n], outcome, day(-9 * n if design == "historical" else given[middle[n]] + 30 + n % 5))
            for n in compared
        ]
    return {
        "people": pl.DataFrame(
            people, ["person_id", "start_date", "end_date", "birth_date", "sex"], orient="row"
        ),
        "exposures": pl.DataFrame(
            {"person_id": range(300), "exposure_id": "v", "date": list(map(day, given))}
        ),
        "events": pl.DataFrame(rows, ["person_id", "outcome_id", "date"], orient="row"),
    }


@pytest.mark.parametrize("design", DESIGNS)
def test_two_studies_of_records_that_differ_only_in_masked_counts_share_the_same_file(tmp_path, design):
    many, others = range(10, 18), range(20, 34)
    studies = [
        {"a": ([0], others), "b": (many, [21]), "c": ([0, 1, 2], [20, 21]), "d": ([], [22]), "e": ([3], [])},
        {
            "a": ([1, 2, 3, 4], others),
            "b": (many, [22, 23, 24]),
            "c": ([5], [23]),
            "d": ([], [20, 25]),
            "e": ([1, 2], []),
        },
    ]
    records = {"design": design, "end": "2021-06-30", "every": "once"} | DESIGNS[design]
    one, other = (
        summary(write(tmp_path / str(n), **patients(design, each | {"f": (many, others)})), records=records)
        for n, each in enumerate(studies)
    )
    assert one.read_bytes() == other.read_bytes()
    shared = pl.read_csv(one, infer_schema=False).head(6)
    assert shared["observed"].to_list() == ["<5", "8", "<5", "0", "<5", "8"]

    # It says what the exact profile does, less what the mask hides.
    own, sent = read_study(load_study(tmp_path / "0")).likelihoods, read(one)
    exact, masked = (log_likelihood_at(rows.head(6), POINTS) for rows in (own, sent.likelihoods))
    assert {*sent.issues["severity"]} <= {"info"}
    assert masked[5] == pytest.approx(exact[5])
    assert (np.abs(POINTS[exact.argmax(axis=1)] - POINTS[masked.argmax(axis=1)])[:2] <= 1).all()


def profile(outcome, n, m, size, **more):
    """Poisson, with `size` expected, if there is no `m`; otherwise binomial, at that ratio of times."""
    value = n * GRID - (size * np.exp(GRID) if m is None else (n + m) * np.log1p(size * np.exp(GRID)))
    return {
        "exposure_id": "v",
        "outcome_id": outcome,
        "point": joined(GRID),
        "value": joined(value.round(5)),
    } | more


@pytest.mark.parametrize("has_counts", [True, False], ids=["with counts beside them", "bare"])
def test_given_profiles_become_the_likelihood_of_the_range(tmp_path, has_counts):
    def shared(name, small):
        cells = {"a": (small, None, 1.25), "b": (small, 40, 0.05), "c": (9, small, 1.0), "d": (9, None, 2.0)}
        beside = {key: {"observed": n, "expected": size * (m or 1)} for key, (n, m, size) in cells.items()}
        rows = [profile(key, *cell, **(beside[key] if has_counts else {})) for key, cell in cells.items()]
        return summary(write(tmp_path / name, profiles=pl.DataFrame(rows)))

    path = shared("one", 2)
    assert path.read_bytes() == shared("other", 4).read_bytes()
    ratio, few = np.exp(POINTS), np.arange(1, 5)[:, None]
    chances = [
        stats.poisson.pmf(few, 1.25 * ratio).sum(axis=0),
        stats.binom.pmf(few, few + 40, 0.05 * ratio / (1 + 0.05 * ratio)).sum(axis=0),
        stats.binom.pmf(9, 9 + few, ratio / (1 + ratio)).sum(axis=0),
    ]
    for found, chance in zip(log_likelihood_at(read(path).likelihoods, POINTS), chances, strict=False):
        assert np.exp(found - found.max()) == pytest.approx(chance / chance.max(), abs=0.01)
    again = summary(write(tmp_path / "again", summary=path.read_text()))
    assert again.read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("mean", "ratio", "effect"), [(1, 1, 1), (2, 1, 3), (12, 0.1, 1), (12, 0.1, 3)])
def test_intervals_pooled_over_small_sites_cover_and_still_find_a_risk(tmp_path, mean, ratio, effect):
    """200 outcomes at 8 sites, where `mean` events are expected in each comparison."""
    random, points = np.random.default_rng(0), np.linspace(-3, 4, 281)
    n, m = random.poisson([[mean * ratio * effect], [mean]], (2, 1600))
    cells = sorted({*zip(n.tolist(), m.tolist(), strict=True)} - {(0, 0)})
    rows = pl.DataFrame([profile(f"{place:03}", *cell, ratio) for place, cell in enumerate(cells)])
    shared = read(summary(write(tmp_path / "site", profiles=rows))).likelihoods
    exact = read(rows).likelihoods

    def inside(likelihoods, value):
        curves = dict(zip(cells, log_likelihood_at(likelihoods, points), strict=True)) | {(0, 0): 0 * points}
        pooled = np.array([curves[cell] for cell in zip(n, m, strict=True)]).reshape(200, 8, -1).sum(axis=1)
        return (pooled[:, np.abs(points - np.log(value)).argmin()] > pooled.max(axis=1) - 1.92).mean()

    assert inside(shared, effect) > 0.92
    # Of 1 and 3, the wrong one is rejected at least half as often as it would be with no mask.
    assert 1 - inside(shared, 3 / effect) > (1 - inside(exact, 3 / effect)) / 2


def test_sums_over_strata_are_masked_whichever_stratum_has_the_events(tmp_path):
    def shared(name, young, old):
        header = (
            "exposure_id,outcome_id,age,observed,person_time,comparator_observed,comparator_person_time\n"
        )
        rows = f"v,a,young,{young},10,6,100\nv,a,old,{old},50,9,100\n"
        rows += f"v,b,young,7,10,{young},100\nv,b,old,2,50,{old},100\n"
        return summary(write(tmp_path / name, counts=header + rows), input={"strata": ["age"]})

    assert shared("one", 0, 1).read_bytes() == shared("other", 3, 1).read_bytes()


def test_a_wider_mask_in_the_input_hides_its_profile_too(tmp_path):
    one, other = (
        summary(
            write(
                tmp_path / str(n), rows=pl.DataFrame([profile("a", n, None, 3, observed="<11", expected=3)])
            )
        )
        for n in (2, 9)
    )
    assert one.read_bytes() == other.read_bytes()
    assert read(one).likelihoods["observed", "observed_max", "expected"].row(0) == (1, 10, 3)


@pytest.mark.parametrize("beside", [{"observed": 4, "expected": 1}, {"observed": 2, "expected": 3}], ids=str)
def test_a_profile_that_is_not_of_its_counts_is_refused_and_not_sent(tmp_path, beside):
    folder = write(tmp_path / "site", profiles=pl.DataFrame([profile("a", 2, None, 1, **beside)]))
    configure(folder, monitor={"outcomes": [], "negative_controls": "rest"})
    assert "cannot be masked" in surveil("summarize", folder, "-o", tmp_path / "a.csv", status=2).stderr
    assert not (tmp_path / "a.csv").exists()


def test_a_summary_holds_no_formula_and_its_text_is_read_back_as_it_was(tmp_path):
    rows = {
        "exposure_id": "@v",
        "outcome_id": ["=1+1", "-7"],
        "outcome_name": ['=HYPERLINK("x")', "+ve test"],
    }
    path = summary(
        write(tmp_path / "site", counts=pl.DataFrame(rows | {"observed": 9, "expected": 2})), name="-N"
    )
    with path.open(newline="") as file:
        assert {cell for row in csv.reader(file) for cell in row if cell.startswith(tuple("=+-@"))} == {"-7"}
    data = read(path, pool=True)
    assert data.likelihoods["database_id", "exposure_id"].unique().rows() == [("-N", "@v")]
    assert dict(data.outcome_names.rows()) == dict(zip(rows["outcome_id"], rows["outcome_name"], strict=True))


@pytest.mark.parametrize(
    "name", ["reviews.jsonl", "messages.json", "reports/period-1.html", ".surveil/warehouse.duckdb"]
)
def test_a_summary_never_replaces_a_record_of_the_study(tmp_path, name):
    configure(write(tmp_path, counts="exposure_id,outcome_id,observed,expected\nv,fever,9,2\nv,rash,9,2\n"))
    assert "name another place" in surveil("summarize", tmp_path, "-o", tmp_path / name, status=2).stderr
