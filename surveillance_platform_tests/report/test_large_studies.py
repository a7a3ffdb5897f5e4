"""A study too large to show whole: what is read of it, and what is said of the rest."""

import base64
import gzip
import io
import json
import re

import fastexcel
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.cli.latest_period import print_latest_period
from surveillance_platform.report import excerpt, workbook
from surveillance_platform.report import queries as published
from surveillance_platform.report.page import render_report
from surveillance_platform.report.results import REPORT_TABLES, Results
from surveillance_platform.store import read_table
from surveillance_platform.study import Study
from surveillance_platform.tables import PAIR, TABLES
from surveillance_platform_tests.report.made_up import made_up, publish, with_signals
from surveillance_platform_tests.small_study import surveil

PERIOD, OUTCOME = pl.col("period_id"), pl.col("outcome_id")
TROUBLED = (
    pl.when((PERIOD > 20) & (OUTCOME == "O2") | (PERIOD > 33) & (pl.col("exposure_id") == "E3"))
    .then(pl.lit("no_data"))
    .when((PERIOD == 7) & (OUTCOME == "O3") | (OUTCOME == "O4"))
    .then(pl.lit("not_converged"))
    .otherwise(pl.lit("ok"))
)


@pytest.fixture(autouse=True)
def tight_limits(monkeypatch):
    monkeypatch.setattr(excerpt, "MOST_PAIRS", 30)
    monkeypatch.setattr(excerpt, "_OF_EACH_KIND", 2)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """120 pairs at 40 periods, with the whole tables."""
    tables, settings = made_up(3, 40, 40, status=TROUBLED, draws=20, signal={"threshold": 0.6})
    folder = tmp_path_factory.mktemp("large")
    return folder, Results(publish(tables, settings, folder), settings)


def contents(results, folder):
    """A page's text, and its figures' rows in any order."""
    page = re.sub(r"\d\d:\d\d UTC", "", render_report(results, Study(folder, results.settings)))
    text, payload = re.match(r'(.*)<script id="payload"[^>]*>([^<]*)', page, re.DOTALL).groups()
    drawn = json.loads(gzip.decompress(base64.b64decode(payload)))
    rows = [sorted(map(repr, zip(*frame.values(), strict=True))) for frame in drawn["frames"]]
    return text.splitlines(), drawn["figures"], rows


def assert_reading_loses_nothing(folder):
    with published.open_published(folder, REPORT_TABLES) as stored:
        whole = Results({name: read_table(stored.connection, name) for name in TABLES}, stored.settings)
        assert contents(stored, folder) == contents(whole, folder)


def test_the_page_is_the_one_that_the_whole_tables_give(large, demo_study):
    assert_reading_loses_nothing(large[0])
    assert_reading_loses_nothing(demo_study)


def test_so_it_is_with_a_late_database_and_a_least_rate_ratio(tmp_path):
    tables, settings = made_up(periods=30, databases=2, draws=20, signal={"min_rate_ratio": 1.5})
    tables["pair_estimates"] = tables["pair_estimates"].remove(PERIOD > 2, database_id="D2")
    publish(tables, settings, tmp_path)
    assert_reading_loses_nothing(tmp_path)


def test_the_page_counts_every_pair_and_says_what_it_leaves_out(large, read):
    folder, whole = large
    active = whole["signals"]["active"].sum()
    with published.open_published(folder, REPORT_TABLES) as stored:
        report = read(render_report(stored, Study(folder, whole.settings)))
    page = report.page
    assert page.inner_text("#verdict").startswith(f"{active} active signals")
    assert "30 of the 120 pairs" in page.inner_text("#left-out")
    assert "of the 40." in page.inner_text("#left-out")
    signals = page.locator(".table", has=page.locator("h3", has_text="Active signals"))
    assert f"Shows {signals.locator('tbody tr').count()} of {active};" in signals.inner_text()
    by_exposure = page.locator("details", has_text="All pairs, by exposure")
    assert sum(map(int, by_exposure.locator("td:nth-child(2)").all_text_contents())) == active
    assert {"1", "38", "39", "40"} <= set(report.texts("heatmap_theta"))
    report.assert_sound()


def test_no_kind_of_pair_is_crowded_out_and_nor_is_a_weak_new_signal(large):
    whole = large[1]
    weakest = whole.findings.filter(finding="signal").row(-1, named=True)
    is_weakest = pl.all_horizontal(pl.col(key) == weakest[key] for key in PAIR)
    history = whole["signal_history"].with_columns(study_period_id=pl.when(is_weakest).then(40).otherwise(1))
    shown = excerpt.excerpt(Results(whole.tables | {"signal_history": history}, whole.settings)).findings
    assert len(shown) == 30 < whole.signalled.height
    assert set(shown["finding"]) == set(whole.findings["finding"])
    assert shown.row(0) == whole.findings.row(0)
    assert len(shown.filter(is_weakest)) == 1


def test_the_terminal_has_under_a_hundred_lines_and_counts_the_rest(tmp_path, capsys):
    tables, settings = made_up(4, 100, 2, status=TROUBLED, draws=20, signal={"threshold": 0.5})
    for name in ("factor_posterior", "pairwise_posterior"):
        tables[name] = tables[name].with_columns(prob_theta_positive=1 - pl.col("prob_theta_positive"))
    issues = {"file": "a.csv", "row": range(90), "message": "Odd.", "severity": "warning"}
    tables = with_signals(tables, settings) | {"input_issues": pl.DataFrame(issues)}
    publish(tables, settings, tmp_path)
    print_latest_period(tmp_path)
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 84
    listed, more = re.search(r"New signals:\n(.*?)  And (\d+) more", text, re.DOTALL).groups()
    assert len(listed.splitlines()) + int(more) == len(tables["signals"])
    assert "in the table signal_history" in text and "The table input_issues has" in text


def test_review_describes_the_strongest_and_gives_a_query_for_all(large):
    folder, whole = large
    text = surveil("review", folder).stdout
    assert text.startswith(f"{len(whole.signalled)} signals await review.")
    assert text.count("Rate ratio") == 15
    query = re.search(r'surveil sql .* "(FROM overview.*)"', text)[1]
    with published.open_published(folder, ()) as stored:
        assert len(stored.connection.execute(query).fetchall()) == len(whole.signalled)


def test_export_gives_every_row_and_any_pair(large, tmp_path, monkeypatch):
    folder, whole = large
    monkeypatch.setattr(published, "ROWS_AT_ONCE", 10)
    row = whole.findings.filter(OUTCOME.str.len_chars() == 3).row(-1, named=True)
    flags = ["--only", "theta_over_looks", "--only", "pairwise_posterior", "-o", tmp_path]
    flags += ["--match", row["exposure"], "--match", row["outcome"]]
    surveil("export", folder, *flags, "-f", "svg", "-f", "csv", "-f", "parquet")
    [figure] = (tmp_path / "figures").iterdir()
    assert figure.stem == f"theta_over_looks-{row['exposure']}-{row['outcome']}".lower()
    stored = whole["pairwise_posterior"]
    assert_frame_equal(pl.read_parquet(tmp_path / "tables/pairwise_posterior.parquet"), stored)
    assert_frame_equal(pl.read_csv(tmp_path / "tables/pairwise_posterior.csv", schema=stored.schema), stored)


def test_a_full_sheet_has_the_latest_periods_and_says_so(large, monkeypatch):
    monkeypatch.setattr(workbook, "MOST_LOOKS", 250)
    monkeypatch.setattr(workbook, "MOST_ROWS", 600)
    with published.open_published(large[0], REPORT_TABLES) as stored:
        workbook.write_workbook(stored, file := io.BytesIO())
    book = fastexcel.read_excel(file.getvalue())
    periods = book.load_sheet("Every period").to_polars()["period"]
    assert periods.to_list() == [str(period) for period in range(40, 35, -1) for _ in range(120)]
    assert book.load_sheet("All pairs").height == 120
    assert book.load_sheet("About").to_polars()["text"].str.contains("only its first 600 rows").sum() == 1
