"""What people are told, over real servers, by commands and by unattended runs."""

import json
import logging
import os
import shutil
import time

import dagster as dg
import polars as pl
import pytest

from surveillance_platform.report.notice import notice_in, with_notice
from surveillance_platform.study.folder import salvage_study
from surveillance_platform_tests.alerts.servers import SECRET, mailbox, webhook
from surveillance_platform_tests.forked import Command
from surveillance_platform_tests.pipeline.daemon import Daemon
from surveillance_platform_tests.small_study import configure, counts, land, query, surveil, update

NAME = "<b>Fièvre</b> & *chills*"
RAISED = "small: 1 new signal"


def plant(folder, name=NAME):
    names = pl.DataFrame({"outcome_id": ["fever"], "outcome_name": [name]})
    names.write_csv(folder / "inbox/names.csv")
    land(folder, 2, counts(2, 6))


def spoil(folder):
    return land(folder, 3, counts(3).with_columns(observed=pl.lit("many")))


def notice(folder):
    return notice_in((folder / "report.html").read_bytes()).decode()


def test_a_signal_and_its_withdrawal_are_each_told_once_by_mail_and_webhook(small, hook, monkeypatch):
    monkeypatch.setenv("HOOK_URL", hook.url)
    with mailbox() as box:
        notify = {"urls": [box.url, "${HOOK_URL}"]}
        configure(small, notify=notify)
        plant(small)
        update(small)
        [(title, body)], [mail] = hook.messages, box.mails
        ratio = query(small, "SELECT rate_ratio FROM pair_findings WHERE finding = 'signal'").item()
        assert title == mail["Subject"] == RAISED
        assert body.startswith(f"{NAME} with a\n")
        assert f"Rate ratio {ratio:.2f} (" in body and "240 events, against 40.0 expected" in body
        assert mail.get_content_type() == "text/plain" and NAME in mail.get_content()

        shutil.rmtree(small / ".surveil")
        update(small)
        assert len(hook.messages) == len(box.mails) == 1

        configure(small, notify=notify, signal={"min_rate_ratio": 20})
        update(small)
        surveil("notify", small)
        assert (
            hook.titles() == [mail["Subject"] for mail in box.mails] == [RAISED, "small: 1 signal withdrawn"]
        )
    cause = "[signal] min_rate_ratio changed from 1.0 to 20.0"
    assert f"Cause: {cause}." in hook.messages[1][1] and "240 events" in hook.messages[1][1]
    assert query(small, "SELECT cause FROM signal_history ORDER BY event_id")["cause"].to_list() == [
        None,
        cause,
    ]


def test_signals_from_before_anybody_listened_are_no_news(small, hook):
    plant(small)
    update(small)
    configure(small, notify={"urls": [hook.url]})
    update(small)
    (small / "messages.json").write_text("{")
    assert "was damaged" in update(small).stderr
    assert hook.messages == []


def test_a_failed_delivery_is_shown_and_tried_again_and_no_secret_gets_out(small, hook, caplog):
    caplog.set_level(logging.DEBUG)
    hook.status = 503
    with webhook() as sound:
        configure(small, notify={"urls": [hook.url, sound.url]})
        plant(small)
        result = surveil("run", small)
        said = (
            "1 message could not be delivered to address 1 of [notify] urls (json): the server answered 503"
        )
        assert said in result.stderr and said in notice(small)
        surveil("export", small, "-f", "csv")
        shown = result.output + surveil("notify", small, status=1).output + surveil("check", small).output
        files = [path for path in small.rglob("*") if path.is_file() and path.name != "study.toml"]
        assert [path for path in files if SECRET.encode() in path.read_bytes()] == []
        assert SECRET not in shown + caplog.text

        hook.status = 200
        shutil.rmtree(small / ".surveil")
        update(small)
        assert hook.titles() == sound.titles() == [RAISED]
    assert notice(small) == ""


def test_a_message_survives_a_kill_in_the_middle_of_its_delivery(small, hook):
    plant(small, "Bell's palsy")
    configure(small, notify={"urls": [hook.url]})
    run = Command("run", small)
    hook.status, hook.before = None, run.process.kill
    assert run.wait()[0] == -9
    hook.status, hook.before = 200, lambda: None
    update(small)
    assert hook.titles() == [f"{RAISED}: Bell's palsy with a"]


def test_an_unreadable_file_is_told_once_and_marks_the_last_good_report(small, hook, monkeypatch):
    configure(small, notify={"urls": [hook.url]})
    good, path = (small / "report.html").read_bytes(), spoil(small)
    surveil("run", small, status=2)
    monkeypatch.chdir(small.parent)
    surveil("run", "small", status=2)
    [(title, body)] = hook.messages
    assert title == "small: the study is failing"
    for text in (body, notice(small)):
        assert "period_3.csv, row 2" in text and "data to period 2" in text
    assert "many" in notice(small) and "many" not in body + (small / "messages.json").read_text()
    assert with_notice((small / "report.html").read_bytes(), b"") == good

    path.unlink()
    update(small)
    assert notice(small) == ""
    spoil(small)
    surveil("run", small, status=2)
    assert hook.titles() == [title, title]


@pytest.mark.parametrize("fault", ["[signal]\nalpha = 7\n", '[signal]\ntest = "calibrated\n'])
def test_broken_settings_are_told_too(small, hook, fault):
    configure(small, notify={"urls": [hook.url]})
    (small / "study.toml").write_text(f"{(small / 'study.toml').read_text()}\n{fault}")
    assert salvage_study(small).name == "small"
    surveil("run", small, status=2)
    [(_, body)] = hook.messages
    assert "study.toml" in body


def test_asking_for_the_wrong_period_is_no_failure_of_the_study(small, hook):
    configure(small, notify={"urls": [hook.url]})
    surveil("run", small, "--periods", "9", status=2)
    assert (hook.messages, notice(small)) == ([], "")


def test_overdue_data_is_told_once_for_each_period(small, hook):
    configure(small, notify={"urls": [hook.url], "overdue_days": 40})
    update(small)
    assert hook.messages == [] and "hidden data-due" in notice(small)
    for path in (small / "inbox").iterdir():
        os.utime(path, (time.time() - 41 * 86_400,) * 2)
    assert "Data is overdue" in update(small).stdout
    surveil("notify", small)
    assert hook.titles() == ["small: data is overdue"]
    assert "still ends at period 2" in notice(small)
    land(small, 3)
    surveil("notify", small)  # before any run has seen it
    assert "overdue" not in notice(small)
    update(small)
    assert "overdue" not in notice(small) and len(hook.messages) == 1


def test_unattended_runs_tell_the_same_and_ticks_try_again(small, hook, tmp_path):
    configure(small, notify={"urls": [hook.url]})
    (tmp_path / "home").mkdir()
    with dg.DagsterInstance.from_config(str(tmp_path / "home")) as instance:
        daemon, path = Daemon(small, instance), spoil(small)
        assert not daemon.launch(daemon.settle(), raise_on_error=False).success
        assert "period_3.csv" in daemon.tick().skip_message  # the notice starts no new run
        assert hook.titles() == ["small: the study is failing"] and "period_3.csv" in notice(small)

        path.unlink()
        plant(small)
        hook.status = 500
        result = daemon.launch(daemon.settle())
        [check] = (
            each for each in result.get_asset_check_evaluations() if each.check_name == "no_new_signals"
        )
        assert (check.passed, check.description) == (False, r"\<b\>Fièvre\</b\> \& \*chills\* with a")
        assert "could not be delivered" in daemon.tick().skip_message and "failing" not in notice(small)

        hook.status, outbox = 200, json.loads((small / "messages.json").read_text())
        for setback in outbox["setbacks"].values():
            setback["tried_at"] -= 3600
        (small / "messages.json").write_text(json.dumps(outbox))
        assert daemon.tick().skip_message == "Everything is current."
        assert hook.titles()[1:] == [RAISED]

        assert daemon.repository.get_job("small_test_message").execute_in_process(instance=instance).success
        assert hook.titles()[2:] == ["small: test message"]


def test_runs_that_keep_being_killed_are_told(small, hook):
    configure(small, notify={"urls": [hook.url]})
    (small / ".surveil/working").touch()
    surveil("run", small)
    assert hook.messages == []  # the next run mended it
    (small / ".surveil/working").touch()
    surveil("notify", small)
    assert "killed" in hook.messages[0][1] and "killed" in notice(small)


def test_a_test_message_says_which_addresses_took_it(small, hook):
    assert "nobody to tell" in surveil("notify", small, "--test", status=2).stderr
    configure(small, notify={"urls": [hook.url, "${NO_SUCH_URL}", f"nonsense://{SECRET}"]})
    result = surveil("notify", small, "--test", status=1)
    assert result.stdout == "Sent a test message to address 1 of [notify] urls (json).\n"
    for text in (result.stderr, surveil("check", small).stdout):
        assert "NO_SUCH_URL is not set" in text and "does not know it" in text and SECRET not in text
    assert hook.titles() == ["small: test message"]
    configure(small, notify={"urls": hook.url})
    assert SECRET not in surveil("check", small, status=2).output


def test_a_small_count_is_masked_with_all_that_gives_it_away_unless_the_team_says_otherwise(small, hook):
    is_fever = pl.col("outcome_id") == "fever"
    rare = {"observed": pl.when(pl.col("exposure_id") == "a").then(3).otherwise(4), "expected": 0.011}
    land(
        small,
        2,
        pl.concat(
            [counts(2).filter(~is_fever), counts(2).filter(is_fever).with_columns(**rare)],
            how="vertical_relaxed",
        ),
    )
    configure(small, notify={"urls": [hook.url]})
    update(small)
    (small / "messages.json").write_text('{"told": {}}')
    configure(small, notify={"urls": [hook.url], "min_count": 4})
    surveil("notify", small)
    masked, doubted, partly, _ = (body for _, body in hook.messages)
    assert "has fallen" in doubted and ": fewer than 5 events;" in doubted and "expected" not in doubted
    assert masked.count(": fewer than 5 events;") == 2 and "Rate ratio" in masked
    assert "expected" not in masked and "Excess" not in masked
    assert ": fewer than 4 events;" in partly and ": 4 events, against 0.011 expected;" in partly


def test_what_the_last_release_left_waiting_is_masked_before_it_is_sent(small, hook):
    lines = [
        "fever with a",
        "Rate ratio 9.10 (2.00 to 30.0).",
        "Data to period 2: 3 events, against 0.11 expected; p = 0.01.",
        "Excess cases: 2.7 (1.5 to 2.9).",
    ]
    waiting = [{"message": {"title": "small: 1 new signal", "body": "\n".join(lines)}}]
    (small / "messages.json").write_text(
        json.dumps({"told": {'["signal", "a", "fever"]': lines}, "pending": waiting})
    )
    configure(small, notify={"urls": [hook.url]})
    surveil("notify", small)
    assert hook.titles() == ["small: 1 new signal", "small: 1 signal withdrawn: fever with a"]
    for _, body in hook.messages:
        assert "fewer than 5 events; p = 0.01" in body and "0.11" not in body and "Excess" not in body
