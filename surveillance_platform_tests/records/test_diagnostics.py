"""Each diagnostic fails where its assumption does, and only in the designs that rest on it."""

import numpy as np
import polars as pl
import pytest

from surveillance_platform.records import read_study
from surveillance_platform.simulation.patients import Population, write_records_study
from surveillance_platform.study import load_study
from surveillance_platform_tests.records.cohorts import DAYS, DESIGNS, RECORDS, Cohort, analysed, within
from surveillance_platform_tests.records.samples import read
from surveillance_platform_tests.small_study import configure, query, surveil, update


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    cohort = Cohort(8000)
    cohort.doses = [("a", cohort.first)]
    cohort.draw("sound", rate=1.5e-4)
    cohort.draw("common")
    cohort.draw("deferred", 1 - 0.8 * within(cohort.first, -30, -1))
    cohort.draw("indicated", 1 + 2.0 * within(cohort.first, -30, -1))
    cohort.draw("recoded", 1 + 3.0 * (DAYS > 0))
    cohort.draw("falling", np.exp(-(DAYS - DAYS[0]).clip(180) / 50), 0.2)
    cohort.draw("raised", (1 + 4.0 * within(cohort.first)) * (1 + 3.0 * (DAYS > 0)))
    return cohort.save(tmp_path_factory.mktemp("faulty"))


@pytest.mark.parametrize(
    ("design", "records", "fails"),
    [
        ("concurrent", {}, {}),
        ("historical", {}, dict.fromkeys(("recoded", "falling", "raised"), "time_trend")),
        ("scri", {}, {"falling": "time_trend"}),
        (
            "scri",
            {"control_window": [-58, -31]},
            {"deferred": "pre_exposure", "indicated": "pre_exposure", "falling": "time_trend"},
        ),
        (
            "sccs",
            {},
            dict.fromkeys(("deferred", "indicated"), "pre_exposure")
            | dict.fromkeys(("recoded", "falling", "raised"), "time_stability"),
        ),
    ],
)
def test_a_fault_fails_the_diagnostic_of_the_designs_that_it_biases(design, records, fails, faulty):
    for (_, outcome), row in analysed(faulty, design, **records).items():
        assert fails[outcome] in row["fails"] if outcome in fails else not row["fails"], outcome
        assert (row["doubt"] is not None) == (outcome in fails)


def test_values_are_the_simulated_ones(faulty):
    data = read(faulty, RECORDS | {"design": "sccs", "washout_days": None})
    shares = data.diagnostics.filter(diagnostic="rare_outcome")
    for outcome, rate in (("sound", 1.5e-4), ("common", 1e-3)):
        value, passed = shares.filter(outcome_id=outcome)["value", "passed"].row(0)
        assert value == pytest.approx(1 - np.exp(-rate * len(DAYS)), abs=0.015) and passed == (value < 0.1)
    for design, outcome, name, value in [
        ("sccs", "indicated", "pre_exposure", 3),
        ("historical", "recoded", "time_trend", 4),
    ]:
        found = read(faulty, RECORDS | {"design": design}).diagnostics
        assert found.filter(outcome_id=outcome, diagnostic=name)["value"].item() == pytest.approx(
            value, rel=0.15
        )


def test_what_a_design_adjusts_for_is_no_fault(tmp_path):
    """The season in a case series; and those who are no longer at risk of a first event, against history."""
    cohort = Cohort(8000)
    cohort.doses = [("a", cohort.first)]
    cohort.draw("seasonal", np.exp(np.cos(2 * np.pi * DAYS / 365)))
    cohort.draw("common", rate=3e-3)
    cohort.save(tmp_path)
    assert "time_stability" in analysed(tmp_path, "sccs")["a", "seasonal"]["fails"]
    assert not analysed(tmp_path, "sccs", season="month")["a", "seasonal"]["fails"]
    assert not analysed(tmp_path, "historical", washout_days=None)["a", "common"]["fails"]


def test_an_exposure_whose_control_window_is_always_exposed_keeps_its_pairs(tmp_path):
    cohort = Cohort(500)
    cohort.doses = [("a", cohort.first), ("b", cohort.first + 28)]
    cohort.draw("null")
    row = analysed(cohort.save(tmp_path), "scri")["a", "null"]
    assert (row["doses"], row["ratio"], row["fails"]) == (0, None, {"days_compared"})


@pytest.mark.parametrize("design", DESIGNS)
def test_a_sound_study_fails_few_at_any_look(design, tmp_path):
    biases = ("late", "brands", "dose_day")
    write_records_study(Population(patients=8000, controls=20, looks=6, biases=biases), design, tmp_path)
    counts = read_study(load_study(tmp_path)).counts
    assert counts.height > 150 and counts["doubt"].count() < 0.04 * counts.height


def test_a_pair_that_fails_rules_nothing_out_here_or_where_it_is_pooled(faulty, tmp_path):
    site, pooled = tmp_path / "site", tmp_path / "pooled"
    (site / "inbox").mkdir(parents=True)
    records = {"design": "historical", "history": [*map(str, RECORDS["history"])], "every": "once"}
    records |= {"source": str(faulty / "inbox"), "run_in_days": 0, "washout_days": 0}
    monitor = {"outcomes": ["sound", "falling", "raised"], "negative_controls": ["common", "deferred"]}
    configure(site, records=records, monitor=monitor)
    surveil("summarize", site, "-o", pooled / "inbox" / "site.csv")
    configure(pooled, monitor=monitor)
    for folder in (site, pooled):
        update(folder)
        rows = query(
            folder, "SELECT outcome_id, finding, ruled_out IS NULL, doubt FROM pair_findings ORDER BY 1"
        )
        assert rows[:, :3].rows() == [
            ("falling", "needs_attention", True),
            ("raised", "signal", True),
            ("sound", "no_signal", False),
        ]
        assert rows["doubt"][:2].str.contains("changes over calendar time").all()
    failed = query(site, "FROM pair_diagnostics").filter(~pl.col("passed"))
    assert failed["outcome_id", "diagnostic"].rows() == [("falling", "time_trend"), ("raised", "time_trend")]
    assert "Diagnostics of the design that fail: time_trend (" in (site / "report.html").read_text("utf-8")
