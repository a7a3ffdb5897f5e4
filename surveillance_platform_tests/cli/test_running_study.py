"""A running study with several analyses, or with amendments: what is published, told and reviewed."""

import html
import re
import shutil
from datetime import UTC, datetime

import polars as pl
import pytest

from surveillance_platform import fit
from surveillance_platform.store.reviews_file import add_decision
from surveillance_platform.study import load_study
from surveillance_platform.tables.findings import SIGNAL_REVIEWS
from surveillance_platform_tests.alerts.servers import webhook
from surveillance_platform_tests.small_study import (
    CONTROLS,
    configure,
    counts,
    create,
    differing,
    land,
    published,
    query,
    surveil,
    update,
)
from surveillance_platform_tests.test_tutorial import text_of

CALIBRATED = {"test": "calibrated"}


def append(folder, text):
    with (folder / "study.toml").open("a") as file:
        file.write(f"\n{text}\n")


def land_windows(folder, period, week, month):
    """Fever's rate ratio with exposure a, in two windows."""
    frames = (counts(period, r).with_columns(risk_window=pl.lit(w)) for w, r in (("7", week), ("28", month)))
    land(folder, period, pl.concat(frames))


def report(folder):
    return html.unescape(text_of(folder / "report.html"))


def test_a_pair_is_one_signal_however_many_of_its_analyses_show_it(tmp_path):
    with webhook() as hook:
        folder = create(tmp_path, periods=(), signal=CALIBRATED | {"looks": 4}, notify={"urls": [hook.url]})
        land_windows(folder, 1, week=4, month=1)
        update(folder)
        land_windows(folder, 2, week=4, month=3)
        assert "1 active signal, none new." in update(folder).stdout
        [(title, body)] = hook.messages
        assert title == "small: 1 new signal: fever with a"
        assert "- window 28: no signal" in body and "- window 7: signal" in body
        assert query(folder, "SELECT exposure_id, first_period_id FROM signals").sort(
            "exposure_id"
        ).rows() == [
            ("a window 28", 2),
            ("a window 7", 1),
        ]
        assert query(folder, "SELECT exposure_id, event FROM signal_history").rows() == [("a", "raised")]
        excess = query(folder, "SELECT excess_cases FROM pair_findings WHERE finding = 'signal'")[
            "excess_cases"
        ]
        text = report(folder)
        assert f"About {excess.max():.0f} excess cases" in text and "2 exposures · 2 analyses" in text
        assert text.count("Its analyses") == 1 and "among the 4 pairs tested" in text
        assert len(query(folder, "FROM overview")) == 4

        assert surveil("review", folder).stdout.startswith("1 signal awaits review.")
        surveil("review", folder, "a window 28", "fever", "--status", "refuted", "--note", "Coding.")
        assert query(folder, "SELECT exposure_id FROM signal_reviews").rows() == [("a",)]
        assert surveil("review", folder).stdout.startswith("No signal awaits review.")
        land_windows(folder, 3, week=3, month=9)
        update(folder)
        assert hook.titles()[1:] == ["small: 1 signal back for review: fever with a"]


def test_an_edit_of_the_rule_says_what_it_changed_and_its_amendment_changes_nothing(reference_data, tmp_path):
    folder = shutil.copytree(reference_data / "cases/extend-looks", tmp_path / "study")
    written = (folder / "study.toml").read_text()
    update(folder)
    first = query(folder, "FROM sequential_tests")
    surveil("review", folder, "VaxA", "myo", "--status", "validated", "--note", "Charts.")
    (folder / "study.toml").write_text(written.replace("looks=4", "looks=24"))
    said = update(folder)
    assert "[signal] looks changed from 4 to 24" in said.stderr and "Withdrawn: myo with VaxA." in said.stderr
    assert "set looks = 4 under [signal]" in said.stderr and "1 signal under review" in said.stdout
    (folder / "study.toml").write_text(written)
    append(
        folder, said.stderr[said.stderr.index("[[amendments]]") :].partition("looks = 24")[0] + "looks = 24"
    )
    assert "1 active signal" in update(folder).stdout
    assert query(folder, "FROM sequential_tests").equals(first)


def test_an_amended_study_keeps_its_past_and_is_the_same_when_rebuilt(tmp_path):
    folder = create(tmp_path / "live", periods=(), signal=CALIBRATED | {"looks": 3})
    for period in (1, 2):
        land(folder, period, counts(period, 2.2))
    update(folder)
    before = published(folder)
    append(folder, '[[amendments]]\nfrom_period = 3\nlooks = 6\nmin_rate_ratio = 3\nnote = "By <the> board."')
    land(folder, 3, counts(3, 2.2))
    said = update(folder)
    assert "tested again" not in said.stderr and "1 earlier signal, no longer active" in said.stdout
    land(folder, 4, counts(4, 2.2))
    assert "gone past" not in update(folder).stdout
    after = published(folder)
    assert after["sequential_tests"].filter(pl.col("period_id") < 3).equals(before["sequential_tests"])
    assert after["signals"]["first_period_id"].equals(before["signals"]["first_period_id"])
    amended = "Amended from period 3: looks is 6, not 3; min_rate_ratio is 3, not 1. “By <the> board.”"
    assert amended in report(folder) and amended in surveil("check", folder).stdout
    rebuilt = tmp_path / "rebuilt"
    shutil.copytree(folder / "inbox", rebuilt / "inbox")
    shutil.copy(folder / "study.toml", rebuilt)
    update(rebuilt)
    assert differing(after, published(rebuilt)) == []

    (folder / "study.toml").write_text(
        (folder / "study.toml").read_text().replace("period = 3", "period = 1")
    )
    assert re.search(
        r"tested again\. Withdrawn: fever with a\..* from_period = 5 or later", update(folder).stderr
    )


def test_the_probability_rule_may_give_way_to_the_test(tmp_path):
    folder = create(tmp_path, periods=())
    for period in (1, 2):
        land(folder, period, counts(period, 3))
    append(folder, '[[amendments]]\nfrom_period = 2\ntest = "calibrated"')
    assert "p: the calibrated test" in update(folder).stdout
    assert query(folder, "SELECT first_period_id, model, active FROM signals").rows() == [(1, "both", True)]


def test_a_first_period_in_another_form_is_refused(tmp_path):
    append(folder := create(tmp_path), "[[amendments]]\nfrom_period = 202506\nlooks = 24")
    assert (
        "from_period = 202506, but the study's periods have ids like 2"
        in surveil("check", folder, status=2).stderr
    )


def test_an_outcome_that_is_added_later_says_when_it_was_really_raised(tmp_path):
    folder = create(tmp_path, periods=(), signal=CALIBRATED, monitor={"outcomes": ["rash"]})
    for period in (1, 2):
        land(folder, period, counts(period, 4))
    update(folder)
    configure(folder, signal=CALIBRATED)
    assert "raised in hindsight, with data to period 2. First signalled at period 1" in update(folder).stdout
    said = f"raised on {datetime.now(UTC):%Y-%m-%d}, in hindsight, with data to period 2. First signalled at"
    assert said in report(folder) and said in surveil("review", folder).stdout


def test_the_models_take_each_analysis_apart():
    week, month = (counts(1, ratio).with_columns(risk_window=pl.lit(w)) for w, ratio in (("7", 4), ("28", 1)))
    options = {"outcomes": ["fever", "rash"], "negative_controls": CONTROLS, "chains": 2, "draws": 500}
    both, alone = fit(pl.concat([week, month]), **options), fit(month, **options)
    for table in ("bias_posterior", "factor_posterior", "pairwise_posterior"):
        own = getattr(both, table).filter(pl.col("exposure_id").str.ends_with("window 28"))
        assert own.drop("exposure_id").equals(getattr(alone, table).drop("exposure_id"))
    draws = both.theta_draws("factor")
    assert draws.shape[2:] == (4, 2) and both.rank_posterior["probability"].sum() == pytest.approx(
        1, abs=1e-4
    )
    assert draws.mean(axis=(0, 1)).ravel() == pytest.approx(both.factor_posterior["theta_mean"], abs=0.02)


def test_a_decision_that_was_stored_under_one_analysis_holds_for_its_pair(tmp_path):
    land_windows(folder := create(tmp_path, periods=(), signal=CALIBRATED), 1, week=4, month=3)
    update(folder)
    [row] = query(folder, "FROM pair_findings WHERE finding = 'signal' AND NOT is_lead").to_dicts()
    decision = row | {"status": "validated", "note": "Charts.", "reviewer": "Team"}
    add_decision(load_study(folder), SIGNAL_REVIEWS.empty(), decision)
    assert "fever with a: validated; active" in surveil("review", folder).stdout
    assert "await" not in update(folder).stdout and "Charts." in report(folder)
