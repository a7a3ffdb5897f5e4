"""The second walk-through's commands, run in order, show what the page says."""

import html
import re
import shlex
import shutil
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from surveillance_platform_tests.small_study import query, surveil
from surveillance_platform_tests.test_tutorial import ROOT, assert_shown, text_of

PAGE = (ROOT / "docs/programme.md").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "docs/programme", clone / "docs/programme")
    found, settings, printed = SimpleNamespace(study=clone / "rca", excerpts=[], runs=[]), "", ""
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(clone)
        for language, text in re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL):
            if language == "text":
                found.excerpts.append((text, printed))
            elif language == "sh":
                printed = "".join(execute(command, found) for command in re.findall(r'(?:"[^"]*"|.)+', text))
            else:
                old, new = (line[1:] for line in text.splitlines()) if language == "diff" else ("", "")
                settings = settings.replace(old, new) if old else f"{settings}\n{text}"
                (found.study / "study.toml").write_text(settings, encoding="utf-8")
    return found


def execute(command, found):
    program, *arguments = shlex.split(command)
    if program == "cp":
        shutil.copytree(*arguments[1:])
        return ""
    assert program == "surveil"
    printed = surveil(*arguments).stdout
    if arguments[0] == "run":
        report = html.unescape(text_of(found.study / "report.html"))
        found.runs.append(SimpleNamespace(report=report, tests=query(found.study, "FROM sequential_tests")))
    if arguments[0] == "cases":  # reviewers refute one event in six
        charts = pl.read_csv(path := found.study / "charts.csv", infer_schema=False)
        verdicts = np.random.default_rng(1).choice(["yes", "no"], len(charts), p=[5 / 6, 1 / 6])
        charts.with_columns(confirmed=pl.Series(verdicts)).write_csv(path)
    return printed


def test_each_command_prints_its_excerpt_in_order(walk):
    assert len(walk.excerpts) == 6
    for shown, printed in walk.excerpts:
        assert_shown(shown, printed)


def test_the_risk_in_young_men_is_found_with_its_days(walk):
    report = walk.runs[1].report
    assert re.search(r"Its analyses .*? everyone No signal 1\.99 .*? young men Signal 14\.9", report)
    assert "The most likely cluster is days 2 to 4" in report and "No subgroup stands out" in report
    assert "Amended from 2021-05: looks is 12, not 8." in report
    signal = query(walk.study, "FROM pair_findings WHERE exposure_id LIKE '% young men'").row(0, named=True)
    assert signal["finding"] == "signal" and 5 < signal["rate_ratio_lower"] < 20 < signal["rate_ratio_upper"]
    assert (walk.study / "plan.html").is_file()


def test_neither_the_amendment_nor_the_later_analysis_changes_an_earlier_look(walk):
    april, august, confirmed = (run.tests for run in walk.runs)
    for earlier, later, last in ((april, august, 202104), (august, confirmed, 202107)):
        is_early = pl.col("period_id") <= last
        assert earlier.filter(is_early).equals(later.filter(is_early))


def test_the_confirmed_cases_bear_it_out_and_the_pair_has_one_decision(walk):
    rows = query(walk.study, "FROM pair_findings WHERE outcome_id = 'myocarditis' ORDER BY exposure_id")
    assert rows["finding"].to_list() == ["no_signal", "signal", "signal"]
    assert rows["review"].to_list() == ["validated"] * 3 and rows["observed"][2] < rows["observed"][1]
    assert query(walk.study, "SELECT exposure_id, event FROM signal_history").rows() == [
        ("Mockrix", "raised")
    ]
