"""`[scan]` on patient records: which events it counts, in line lists and in a CDM."""

import tomllib
from contextlib import closing
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.errors import SettingsError
from surveillance_platform.records import read_study
from surveillance_platform.scanning.period_scan import scan_period
from surveillance_platform.scanning.scan_input import ScanInput
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import Study, parse_settings
from surveillance_platform_tests.records import cdm
from surveillance_platform_tests.records.cohorts import Cohort, dates
from surveillance_platform_tests.records.samples import day, random_records, write
from surveillance_platform_tests.report.conftest import browser, read  # noqa: F401
from surveillance_platform_tests.scanning import plain
from surveillance_platform_tests.small_study import query, surveil, update

pytestmark = pytest.mark.spread
SCAN = {"days": [1, 56], "replicates": 199}
MONITOR = {"outcomes": [], "negative_controls": "rest"}


def scan_input(folder, records, scan=SCAN, **sections):
    study = Study(folder, parse_settings({"records": records, "scan": scan, "monitor": MONITOR} | sections))
    data = read_study(study)
    return ScanInput(data, study, data.periods["period_id"].to_list())


def totals(given, period, in_days=False):
    cells = given.cells(period).filter(pl.col("day").is_not_null() == in_days)
    return (
        cells.group_by("exposure_id", "outcome_id")
        .agg(pl.col("observed", "expected", "trials").sum())
        .sort(pl.all())
    )


def test_each_look_counts_what_the_risk_interval_design_does_and_no_later_look_changes_it(tmp_path):
    cohort = Cohort(2000)
    cohort.doses = [
        ("v", cohort.first),
        ("v", cohort.first + 40),
        ("w", cohort.random.integers(0, 270, 2000)),
    ]
    for outcome in "xy":
        cohort.draw(outcome, rate=3e-3)
    cohort.save(tmp_path, delays={"x": 25})
    records = {"design": "scri", "start": date(2021, 1, 1), "run_in_days": 0, "washout_days": 365}
    given = scan_input(tmp_path, records | {"end": date(2021, 9, 30)})
    for period in (202104, 202106, 202109):
        designed = given.data.counts.filter(period_id=period).select(
            "exposure_id", "outcome_id", "observed", trials=pl.col("observed") + pl.col("comparator_observed")
        )
        assert_frame_equal(totals(given, period).drop("expected"), designed)
    earlier = scan_input(tmp_path, records | {"end": date(2021, 6, 30)})
    for in_days in (False, True):
        assert_frame_equal(totals(earlier, 202106, in_days), totals(given, 202106, in_days))
    assert earlier.fingerprint(202106) == given.fingerprint(202106)


@pytest.mark.parametrize("design", ["scri", "sccs", "historical"])
def test_one_illness_counts_once_a_fatal_one_counts_and_days_run_from_the_latest_dose(tmp_path, design):
    events = [
        *((1, "I40.9", 13), (1, "I40.0", 13), (1, "I40.1", 45), (1, "G61.0", 45)),  # two illnesses
        (2, "I46.9", 15),  # who dies of it
        *((3, "I40.0", -200), (3, "I40.0", 12), (3, "G61.0", 200)),  # not new; and in no window
        *((4, "G61.0", 12), (4, "I46.9", 41)),  # who has a second dose on day 38
    ]
    people = pl.DataFrame({"person_id": [1, 2, 3, 4], "start_date": day(-900), "end_date": day(300)})
    write(
        tmp_path,
        people=people.with_columns(death_date=pl.when(person_id=2).then(day(16))),
        doses=pl.DataFrame(
            {"person_id": [1, 2, 3, 4, 4], "exposure_id": "v", "date": dates([10] * 4 + [38])}
        ),
        events=pl.DataFrame(
            [(p, c, day(d)) for p, c, d in events], ["person_id", "outcome_id", "date"], orient="row"
        ),
    )
    records = {"design": design, "every": "once", "end": day(300), "history": [day(-400), day(-1)]}
    given = scan_input(tmp_path, records)
    [period] = given.alphas
    assert totals(given, period).drop("exposure_id").rows() == [
        ("G61.0", 0, 0.5, 1),
        ("I40.0", 1, 0.5, 1),
        ("I46.9", 2, 1, 2),
    ]
    days = given.cells(period).drop_nulls("day")["outcome_id", "day"].rows()
    assert days == [("G61.0", 2), ("G61.0", 35), ("I40.0", 3), ("I46.9", 3), ("I46.9", 5)]
    assert (
        given.data.issues["message"].str.contains("the scan uses 5 of 10 events. Of the rest, 3 follow").any()
    )


def patients(folder, size=8000, seed=1):
    """I40 has a cluster on days 2 to 5. A third of all events come with a second code of their category."""
    random, codes = np.random.default_rng(seed), plain.icd_codes()
    doses, n_events = random.integers(0, 60, size), 3 * size
    who = random.integers(size, size=n_events + 50)
    when = np.append(random.integers(-30, 150, n_events), doses[who[n_events:]] + random.integers(2, 6, 50))
    which = np.append(
        random.integers(len(codes), size=n_events), codes.index("I40.0") + random.integers(4, size=50)
    )
    who, when, which = (np.append(a, b[::3]) for a, b in ((who, who), (when, when + 1), (which, which ^ 1)))
    return write(
        folder,
        people=pl.DataFrame({"person_id": range(size), "start_date": day(-900), "end_date": day(149)}),
        doses=pl.DataFrame({"person_id": range(size), "exposure_id": "v", "date": dates(doses)}),
        events=pl.DataFrame({"person_id": who, "outcome_id": np.take(codes, which), "date": dates(when)}),
    )


STUDY = """
preset = "original"
[records]
design = "scri"
every = "once"
[sampler]
chains = 2
draws = 500
[scan]
days = [1, 56]
replicates = 199
"""
CONTROLS = '\nnegative_controls = ["B30", "B31", "B32", "B33", "B34", "B35"]\n'


def test_a_cluster_alerts_on_its_days_and_the_reports_lines_make_it_a_signal(tmp_path, read):  # noqa: F811
    folder = patients(tmp_path)
    (folder / "study.toml").write_text(f'{STUDY}[monitor]\noutcomes = ["A30"]{CONTROLS}')
    update(folder)
    found = query(
        folder, "SELECT node_id, first_day, last_day, monitor_as FROM scan_alerts WHERE alert"
    ).rows()
    assert found == [("I40", 2, 5, ["I40*"])]
    days = query(folder, "SELECT count(*), sum(observed)::DOUBLE, sum(expected) FROM scan_days").row(0)
    assert days[0] == 56 and days[1] == pytest.approx(days[2])
    page = read(folder / "report.html")
    page.assert_sound()
    assert page.marks("scan_days", "rect") == 56
    lines = page.page.locator("#scan pre").inner_text()
    assert tomllib.loads(lines)["outcomes"] == {"scan_I40": {"codes": ["I40*"]}}
    (folder / "study.toml").write_text(STUDY + lines.replace("\n\n", CONTROLS))
    with closing(Store(folder)) as store:
        counted = store.input.data.counts.filter(outcome_id="scan_I40")
    assert counted["observed"].item() > 2 * counted["comparator_observed"].item()
    assert "I40 with v" in surveil("review", folder).stdout


def test_a_cdm_is_scanned_whole_under_its_ancestors_and_the_study_is_as_before(tmp_path):
    tables = cdm.as_cdm(cdm.with_concept_ids(random_records(1, 400)))
    above = [(1, each) for each in (1, 300, 301, 400, 401)] + [(2, 2), (2, 301), (2, 401)]
    links = pl.DataFrame(above, tables["concept_ancestor"].schema, orient="row")
    write(tmp_path, **tables | {"concept_ancestor": pl.concat([tables["concept_ancestor"], links])})
    records = {"design": "scri", "every": "once", "end": day(120), "run_in_days": 0}
    given = scan_input(tmp_path, records, monitor=cdm.MONITOR)
    [period] = given.alphas
    cells = totals(given, period).filter(exposure_id="100")
    assert cells["outcome_id"].to_list() == ["300", "301", "400", "401", "999"]
    tree, *_ = given.tree_of(cells)
    sums = dict(zip(tree.ids, tree.below @ cells["trials"].to_numpy(), strict=True))
    own = dict(cells["outcome_id", "trials"].rows())
    assert (sums["1"], sums["2"]) == (sum(own.values()) - own["999"], own["301"] + own["401"])
    assert given.data.issues["message"].str.contains("outcome 999 is not in the tree").any()
    rows = scan_period(given, period, print)[0]
    assert rows.filter(node_id="300")["node_name"].to_list() == ["Concept x"] * 2
    assert given.monitor_as("300", ["300", "301"]) == ["300"]
    without = read_study(Study(tmp_path, parse_settings({"records": records, "monitor": cdm.MONITOR})))
    assert_frame_equal(without.likelihoods, given.data.likelihoods)
    assert without.diagnoses.is_empty()
    with pytest.raises(SettingsError, match='a CDM has concepts, so write "cdm"'):
        scan_input(tmp_path, records, {"tree": "codes"}, monitor=cdm.MONITOR)


@pytest.mark.parametrize(
    ("records", "sections"),
    [
        ({"design": "concurrent", "people": {"sex": "F"}}, {}),
        ({"design": "sccs", "risk_window": [1, "end"]}, {}),
        ({"design": "scri", "control_window": [-40, -13]}, {}),
        (
            {},
            {
                "analyses": [
                    {"name": "second", "design": "scri", "doses": [2]},
                    {"name": "all", "design": "sccs"},
                ]
            },
        ),
    ],
)
def test_any_design_gives_each_exposure_one_scan_from_its_first_finished_window(tmp_path, records, sections):
    records = {"start": day(0), "end": day(119), "run_in_days": 0} | records
    given = scan_input(write(tmp_path, **random_records(2, 600)), records, **sections)
    first, *_, last = given.alphas
    assert given.alphas[last].keys() == {"a", "b"} and given.cells(first)["day"].count() == 0
    rows = scan_period(given, last, print)[0]
    assert rows["exposure_id", "node_id"].rows() == [
        (e, node) for e in "ab" for node in ("All codes", "x", "y")
    ]
    assert rows["observed"].sum() > 10 and not rows["alert"].any()


def test_a_study_whose_windows_have_not_passed_says_so(tmp_path):
    folder = patients(tmp_path, 2000)
    study = STUDY.replace('every = "once"', 'every = "once"\nend = 2021-02-10').replace("scri", "sccs")
    (folder / "study.toml").write_text(f'{study}[monitor]\noutcomes = ["A30"]{CONTROLS}')
    update(folder)
    assert query(folder, "FROM scan_alerts").is_empty()
    assert "There is nothing to scan yet" in (folder / "report.html").read_text(encoding="utf-8")
