"""The tutorial's commands, run in order, show what the page says."""

import re
import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pytest

from surveillance_platform_tests import tutorial_sheets
from surveillance_platform_tests.alerts.servers import webhook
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
    messages: list[str]  # their titles


@pytest.fixture(scope="module")
def walk(tmp_path_factory):
    clone = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "docs/tutorial", clone / "docs/tutorial")
    study = clone / "my-study"
    starter, printed, excerpts, reports, fitted, last_fit = "", "", [], [], [], 0
    with pytest.MonkeyPatch.context() as patch, webhook() as hook:
        patch.setenv("TEAM_URL", hook.url)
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
    return Walk(study, starter, excerpts, reports, fitted, hook.titles())


def execute(command):
    program, *arguments = shlex.split(command)
    if program == "cp":
        shutil.copy(*arguments)
        return ""
    assert program == "surveil"
    return surveil(*arguments).stdout


def text_of(report):
    html = report.read_text(encoding="utf-8")
    return " ".join(re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", html).split())


def wording(line):
    """Less its decimals and its layout: `sql` prints CSV in a pipe, and names set the columns' widths."""
    return DECIMAL.sub("#", line).replace(",", " ").split()


def decimals(line):
    return [float(number) for number in DECIMAL.findall(line)]


def assert_shown(shown, printed):
    remaining = iter(printed.splitlines())
    for line in (line for line in shown.splitlines() if line not in ("", "...")):
        found = next((each for each in remaining if wording(each) == wording(line)), None)
        assert found, f"{line!r} is not in:\n{printed}"
        assert decimals(found) == pytest.approx(decimals(line), rel=TOLERANCE), line


def test_the_workbooks_hold_the_demo_and_begin_as_shown():
    (shown,) = (text for language, text in BLOCKS if language == "csv")
    sheets = tutorial_sheets.sheets()
    assert sheets["to-october.xlsx"].write_csv().startswith(shown)
    for name, rows in sheets.items():
        assert pl.read_excel(tutorial_sheets.FOLDER / name).rows() == rows.rows()


def test_init_lists_the_outcomes_to_choose_from(walk):
    assert "lists all 36 outcomes" in PROSE
    assert len(re.findall(r'(?m)^#   ".+",$', walk.starter.partition("\n]")[0])) == 36
    assert '\nnegative_controls = "rest"\n' in walk.starter


def test_each_command_prints_its_excerpt_in_order(walk):
    assert len(walk.excerpts) == 4
    for shown, printed in walk.excerpts:
        assert_shown(shown, printed)


def test_the_reports_hold_what_the_page_points_to(walk):
    october, november = walk.reports
    assert "41 events against 10.9 expected, a ratio of 3.8" in PROSE
    assert re.search(r"Briefs .*? Myocarditis with Mockrix .*? 41 events against 10\.9 expected", october)
    assert "A rate ratio over" in october and "The evidence is weak" in november
    assert text_of(walk.study / "reports/2025-10.html") == october
    assert query(walk.study, "FROM bias_posterior WHERE exposure_id = 'Mockrix'")["mu_lower"][-1] > 0
    assert (walk.study / "export/results.xlsx").is_file()


def test_the_next_month_fits_only_its_own_period_and_the_team_hears_of_each_signal(walk):
    assert walk.fitted == [set(range(202501, 202511)), {202511}]
    assert [title.removeprefix("my-study: ") for title in walk.messages] == [
        "test message",
        "2 new signals",
        "1 pair in need of attention: Immune thrombocytopenia with Fictivax",
        "1 new signal: Guillain-Barré syndrome with Pretendix",
    ]


def test_the_further_commands_and_pages_exist():
    for command in re.findall(r"`surveil (\w+) my-study`", PAGE):
        surveil(command, "--help")
    for source in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for page, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", source.read_text(encoding="utf-8")):
            target = source.parent / page if page else source
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8")) if anchor else []
            anchors = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
            assert target.exists() and anchor in ["", *anchors], (source.name, page, anchor)
