"""The tutorial's commands, run in order, show what the page says."""

import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pytest

from surveillance_platform_tests.small_study import query, surveil

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", PAGE, re.DOTALL)
PROSE = " ".join(PAGE.split())
DECIMAL = re.compile(r"\d+\.\d+")
# Another processor may draw other samples. An interval's end has a Monte Carlo error of about 1%.
TOLERANCE = 0.05


class Walk(NamedTuple):
    study: Path
    starter: str  # study.toml as `init` wrote it
    excerpts: list[tuple[str, str]]  # each that the page shows, and what its command printed
    reports: list[str]  # the report's text after each run
    fitted: list[set[int]]  # the periods that each run fitted


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "data/demo/inbox", clone / "data/demo/inbox")
    study = clone / "my-study"
    starter, printed, excerpts, reports, fitted, last_fit = "", "", [], [], [], 0
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(clone)
        for language, text in BLOCKS:
            if language == "toml":
                starter = (study / "study.toml").read_text(encoding="utf-8")
                (study / "study.toml").write_text(text, encoding="utf-8")
            elif language == "text":
                excerpts.append((text, printed))
            elif language == "sh":
                printed = "".join(map(execute, re.findall(r'(?:"[^"]*"|.)+', text)))
                if "surveil run" in text:
                    reports.append(text_of(study / "report.html"))
                    fits = query(study, f"FROM fits WHERE fit_id > {last_fit}")
                    fitted.append(set(fits.filter(computation="bias")["period_id"]))
                    last_fit = fits["fit_id"].max()
    return Walk(study, starter, excerpts, reports, fitted)


def execute(command):
    program, *words = shlex.split(command)
    arguments = [each for word in words for each in expanded(word)]
    if program == "cp":
        shutil.copy(*arguments)
        return ""
    assert program == "surveil"
    return surveil(*arguments).stdout


def expanded(word):
    return sorted(Path().glob(word)) if word.endswith(".csv") else [word]


def text_of(report):
    html = report.read_text(encoding="utf-8")
    return " ".join(re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", html).split())


def wording(line):
    """Less its decimals and its layout: `sql` prints CSV in a pipe, and names set the columns' widths."""
    return DECIMAL.sub("#", line).replace(",", " ").split()


def decimals(line):
    return [float(number) for number in DECIMAL.findall(line)]


def test_the_counts_begin_as_shown():
    (shown,) = (text for language, text in BLOCKS if language == "csv")
    assert (ROOT / "data/demo/inbox/period_01.csv").read_text(encoding="utf-8").startswith(shown)


def test_init_lists_the_outcomes_to_choose_from(walk):
    assert "lists all 36 outcomes" in PROSE
    assert len(re.findall(r"(?m)^# +\d+, ", walk.starter)) == 36
    assert '\nnegative_controls = "rest"\n' in walk.starter


def test_each_command_prints_its_excerpt_in_order(walk):
    assert len(walk.excerpts) == 4
    for shown, printed in walk.excerpts:
        remaining = iter(printed.splitlines())
        for line in (line for line in shown.splitlines() if line not in ("", "...")):
            found = next((each for each in remaining if wording(each) == wording(line)), None)
            assert found, f"{line!r} is not in:\n{printed}"
            assert decimals(found) == pytest.approx(decimals(line), rel=TOLERANCE), line


def test_the_first_report_holds_what_the_page_points_to(walk):
    report = walk.reports[0]
    assert "97 events against 29.5 expected, a ratio of 3.3" in PROSE
    assert re.search(r"Active signals .*? Demoflu Myocarditis New [^.]* 97 29\.5 expected 3\.29 ", report)
    assert "systematic error is over 0.25 for Mockrix" in report
    bias = query(walk.study, "FROM bias_posterior WHERE exposure_id = 'V1' AND period_id = 8")
    assert bias["mu_lower"].item() > 0


def test_the_next_month_fits_only_its_own_period(walk):
    assert walk.fitted == [set(range(1, 9)), {9}]


def test_the_signals_are_true_or_false_as_the_page_says(walk):
    truth = pl.read_csv(ROOT / "data/demo/truth/effects.csv", schema_overrides={"outcome_id": pl.String})
    true = set(truth.filter(pl.col("theta") > 0).select("exposure_id", "outcome_id").rows())
    signals = set(query(walk.study, "SELECT exposure_id, outcome_id FROM signals").rows())
    assert signals & true == {("V1", "106"), ("V3", "106"), ("V4", "104")}
    assert signals - true == {("V1", "104")}


def test_the_further_commands_and_pages_exist():
    for command in re.findall(r"`surveil (\w+) my-study`", PAGE):
        surveil(command, "--help")
    for page, anchor in re.findall(r"\]\(([\w.-]+)#?([\w-]*)\)", PAGE):
        headings = re.findall(r"(?m)^#+ (.*)", (ROOT / "docs" / page).read_text(encoding="utf-8"))
        assert anchor in ["", *(heading.lower().replace(" ", "-") for heading in headings)], page
