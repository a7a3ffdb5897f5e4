"""`[scan]` in a study of counts: the asset, the looks, messages, review and the report."""

import tomllib
from contextlib import closing

import dagster as dg
import polars as pl
import pytest

import surveillance_platform as sp
from surveillance_platform.errors import NotReadyError
from surveillance_platform.pipeline.assets import summaries
from surveillance_platform.pipeline.ops import materialize
from surveillance_platform.pipeline.study_definitions import study_definitions
from surveillance_platform.report.hypothesis_text import monitoring_lines
from surveillance_platform.review.decisions import reviewed_results
from surveillance_platform.scanning.period_scan import scan_period
from surveillance_platform.store.study_store import Store
from surveillance_platform.study import load_study
from surveillance_platform_tests import small_study
from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.pipeline.daemon import Daemon
from surveillance_platform_tests.report.conftest import browser, read  # noqa: F401
from surveillance_platform_tests.scanning import plain
from surveillance_platform_tests.small_study import query, surveil, update

pytestmark = pytest.mark.spread
MONITOR = {"outcomes": ["A30.0"], "negative_controls": [f"B3{at}.0" for at in range(8)]}
NAME = "<b>Myocardite</b> & co"


def counts(period, ratio=4):
    months = pl.concat(plain.counts(month, {"I40": ratio}) for month in range(period))
    return months.group_by("outcome_id").sum().with_columns(exposure_id=pl.lit("v"), period_id=period)


def configure(folder, scan=(), **sections):
    scan = {} if scan is None else {"scan": {"replicates": 999, **dict(scan)}}
    small_study.configure(folder, **{"monitor": MONITOR, **scan, **sections})


def study(folder, periods=(1,), scan=(), **sections):
    (folder / "inbox").mkdir(exist_ok=True)
    configure(folder, scan, **sections)
    for period in periods:
        small_study.land(folder, period, counts(period))
    return folder


def given(folder):
    with closing(Store(folder)) as store:
        return store.input


def alerts(folder):
    return query(folder, "SELECT period_id, node_id FROM scan_alerts WHERE alert ORDER BY ALL").rows()


def test_an_alert_is_stored_told_reviewed_and_withdrawn(tmp_path):
    with webhook() as hook:
        notify = {"urls": [hook.url]}
        folder = study(tmp_path, notify=notify)
        printed = surveil("run", folder).stdout
        first = query(folder, "FROM scan_alerts")
        alone = sp.scan(counts(1), replicates=999, negative_controls=MONITOR["negative_controls"])
        assert first["node_id", "llr", "p_value"].equals(alone["node_id", "llr", "p_value"].sort("node_id"))
        assert alerts(folder) == [(1, "I40")] and "1 hypothesis from the scan." in printed
        [(title, body)] = hook.messages
        assert title == "small: 1 alert from the scan: I40 with v" and "A hypothesis from the scan" in body
        assert "I40 with v" in surveil("review", folder).stdout

        surveil("review", folder, "v", "i40", "--status", "not_validated", "--note", "Coding.")
        decision = query(folder, "SELECT outcome_id, finding, observed FROM signal_reviews").row(0)
        assert decision == ("I40", "hypothesis", first.filter("alert")["observed"].item())
        assert "I40" not in surveil("review", folder).stdout

        small_study.land(folder, 2, counts(2))
        update(folder)
        assert query(folder, "FROM scan_alerts WHERE period_id = 1").equals(first)
        assert query(folder, "SELECT count(*) FROM fits WHERE asset = 'scan_alerts'").item() == 2
        assert len(hook.messages) == 2 and "back for review" in hook.messages[1][1]
        surveil("review", folder, "v", "I40", "--status", "under_assessment", "--note", "It grew.")
        assert "I40 with v: under_assessment; a hypothesis" in surveil("review", folder).stdout

        configure(folder, None, notify=notify)
        update(folder)
        assert query(folder, "FROM scan_alerts").is_empty()
        assert hook.titles()[2:] == ["small: 1 alert of the scan withdrawn: I40 with v"]


def test_the_report_draws_an_alert_and_its_lines_monitor_it(tmp_path, read):  # noqa: F811
    folder = study(tmp_path, scan={"tree": "inbox/tree.csv"})
    links = [(code, code[:3], None) for code in plain.icd_codes()] + [("I40", "Heart", NAME)]
    pl.DataFrame(links, ["code", "parent", "name"], orient="row", infer_schema_length=None).write_csv(
        folder / "inbox/tree.csv"
    )
    update(folder)
    page = read(folder / "report.html")
    page.assert_sound()
    assert {"Heart", f"I40 {NAME}", "I40.2"} <= {*page.texts("scan_branches")}
    assert "1 hypothesis from the scan" in page.page.locator("#verdict").inner_text()
    lines = page.page.locator("#scan pre").inner_text()
    assert sorted(tomllib.loads(lines)["monitor"]["outcomes"]) == [
        "A30.0",
        "I40.0",
        "I40.1",
        "I40.2",
        "I40.3",
    ]
    results = reviewed_results(folder)
    assert lines == monitoring_lines(results.hypotheses.row(0, named=True), results)
    surveil("export", folder, "-f", "csv", "-f", "svg", "--only", "scan_alerts", "--only", "scan_branches")
    assert "I40.2" in next((folder / "export/figures").rglob("*.svg")).read_text()
    assert pl.read_csv(folder / "export/tables/scan_alerts.csv").filter("alert")["node_name"].item() == NAME


def test_only_a_study_with_a_scan_has_its_asset_or_step(tmp_path):
    def has_scan():
        keys = study_definitions(load_study(tmp_path)).resolve_asset_graph().get_all_asset_keys()
        steps = given(tmp_path).steps[1]
        return "scan_alerts" in [key.path[-1] for key in keys], "scan" in [step.name for step in steps]

    assert (study(tmp_path), has_scan())[1] == (True, True)
    assert (configure(tmp_path, None), has_scan())[1] == (False, False)


def test_a_scan_that_dagster_has_not_loaded_asks_for_a_reload(tmp_path):
    with closing(Store(study(tmp_path))) as store, pytest.raises(NotReadyError, match="Reload"):
        materialize(store, summaries.periods, [None])


def test_the_sensor_scans_a_new_period(tmp_path):
    folder = study(tmp_path)
    with dg.instance_for_test() as instance:
        daemon = Daemon(folder, instance)
        assert daemon.launch(daemon.settle()).success and "current" in daemon.tick().skip_message
    assert alerts(folder) == [(1, "I40")]


def test_alpha_is_spent_over_the_looks_and_their_amendments(tmp_path):
    folder = study(tmp_path, (1, 2, 3, 4), signal={"looks": 2})
    scan = given(folder).scan
    assert [each["v"] for each in scan.alphas.values()] == [0.025, 0.025, 0, 0]
    rows, _, [note] = scan_period(scan, 3, print)
    assert not rows["alert"].any() and "planned `looks` are over" in note
    with (folder / "study.toml").open("a") as file:
        file.write("\n[[amendments]]\nfrom_period = 2\nlooks = 4\n")
    assert [each["v"] for each in given(folder).scan.alphas.values()] == pytest.approx(
        [0.025, *[0.025 / 3] * 3]
    )


def test_a_comparator_gives_the_binomial_scan_and_a_masked_count_no_excess(tmp_path):
    folder = study(tmp_path, (), {"calibrated": False})
    rows = counts(1).with_columns(
        comparator_observed=(2 * pl.col("expected")).ceil(), person_time=1, comparator_person_time=2
    )
    rows = rows.drop("expected").with_columns(
        observed=pl.when(outcome_id="K30.0").then(-5).otherwise("observed")
    )
    small_study.land(folder, 1, rows)
    found = given(folder)
    top = scan_period(found.scan, 1, print)[0].filter("alert").row(0, named=True)
    cases = rows.filter(pl.col("outcome_id").str.starts_with("I40"))["observed"].sum()
    assert (top["node_id"], top["observed"], top["expected"]) == (
        "I40",
        cases,
        pytest.approx((cases + 40) / 3),
    )
    assert top["comparator_observed"] == 40
    assert top["llr"] == pytest.approx(plain.llr(cases, top["expected"], cases + 40))
    assert found.data.issues["message"].str.contains(r"\[scan\] outcome K30.0 has a masked count").any()


def test_check_tells_of_the_tree_and_no_event_is_dropped(tmp_path):
    folder, tree = study(tmp_path, scan={"tree": "tree.csv"}), tmp_path / "tree.csv"
    assert "[scan] tree names tree.csv, which is no file" in surveil("check", folder, status=2).output
    tree.write_text("outcome_id,parent_id\na,b\nb,a\n")
    assert "tree.csv has a cycle through a, b" in surveil("check", folder, status=2).output
    tree.write_text("outcome_id,parent_id\na,b\n")
    assert "has none of the input's outcomes" in surveil("check", folder, status=2).output
    tree.write_text("outcome_id,parent_id\n" + "".join(f"{code},all\n" for code in plain.icd_codes()[1:]))
    printed = surveil("check", folder).output
    assert "outcome A30.0 is not in the tree" in printed and "has 480 codes and 1 exposure" in printed
    before = given(folder)
    rows = scan_period(before.scan, 1, print)[0]
    assert (
        rows.filter(pl.col("node_id").is_in(["all", "A30.0"]))["observed"].sum()
        == counts(1)["observed"].sum()
    )
    with closing(Store(folder)) as one, closing(Store(folder)) as other:
        fingerprint = one.fingerprint
        tree.write_text(tree.read_text() + "A30.0,all\n")
        assert other.fingerprint != fingerprint and other.input.steps[1][-1] != before.steps[1][-1]


@pytest.mark.parametrize(
    ("scan", "message"),
    [({"days": [1, 56]}, "days needs patient records"), ({"replicate": 9}, "did you mean [scan] replicates")],
)
def test_wrong_settings_are_named(tmp_path, scan, message):
    assert message in surveil("check", study(tmp_path, scan=scan), status=2).output


def test_estimates_alone_cannot_be_scanned(tmp_path):
    folder = study(tmp_path, ())
    small_study.land(
        folder, 1, counts(1).drop("observed", "expected").with_columns(log_rr=0.1, se_log_rr=0.2)
    )
    assert "[scan] needs counts of events" in surveil("check", folder, status=2).output
