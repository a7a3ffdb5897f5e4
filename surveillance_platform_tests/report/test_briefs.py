"""The committee's part of the page, in Chromium: on a desk, on a phone and on paper."""

import io
import re
from datetime import UTC, datetime, timedelta

import polars as pl
import pypdf
import pytest

from surveillance_platform.report.briefs import briefs
from surveillance_platform.report.notice import notice_html, with_notice
from surveillance_platform.report.page import render_report
from surveillance_platform.report.results import Results
from surveillance_platform.study import Study
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.report.made_up import made_up, named, with_signals
from surveillance_platform_tests.small_study import query

PHONE = {"width": 390, "height": 844}
PLANTED = {"exposure_id": "E1", "outcome_id": "O1"}


def test_the_demo_answers_on_its_first_screen_and_fits_a_phone(demo_study, read):
    reader = read(demo_study / "report.html")
    page, top = reader.page, query(demo_study, "FROM pair_findings ORDER BY score DESC").row(0, named=True)
    plain = " ".join(page.locator("header, #answers, #signals, #briefs, #other-pairs").all_inner_texts())
    assert not re.search(r"[θβμτ]|\blog\b|pairwise|factor model|uncorrected", plain, re.IGNORECASE)
    assert (
        page.locator("#methods figure[data-name=heatmap_theta] select").first.input_value()
        == "Pairwise model"
    )
    facts = page.locator("#brief-1 dd b").all_inner_texts()
    assert [facts[0], facts[-1]] == [f"{top['rate_ratio']:.2f}", f"{top['excess_per_100k_doses']:.2g}"]
    assert {"2025-01", "2025-12"} <= set(reader.texts("brief-1-observed_and_expected"))
    assert reader.marks("brief-1-among_controls", "symbol") == 31

    page.set_viewport_size(PHONE)
    reader.reload()
    reader.assert_sound()
    box = page.locator("#answers").bounding_box()
    assert box["y"] + box["height"] < PHONE["height"] and "Data to 2025-12" in page.inner_text("#answers")
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    edges = "marks => Math.max(...marks.map(mark => mark.getBoundingClientRect().right))"
    assert page.locator("svg .role-mark > *").evaluate_all(edges) <= PHONE["width"]


def test_the_fullest_brief_prints_on_one_page_and_an_old_copy_says_so(tmp_path, read):
    tables, settings = made_up(signal={"test": "calibrated", "alpha": 0.001})
    doubt = pl.when(**PLANTED).then(
        pl.lit("its rate ratio has dropped below 1 faster than new data can explain")
    )
    tables["sequential_tests"] = tables["sequential_tests"].with_columns(bias_assumed=True, doubt=doubt)
    tables["pair_counts"] = tables["pair_counts"].with_columns(doses=1e6)
    decisions = {
        "review_id": range(5),
        "status": "validated",
        "note": "Charts were read. " * 500,
        "reviewer": "R" * 200,
    }
    decisions |= {"recorded_at": datetime(2030, 1, 1), "period_id": 1, "rate_ratio": 2.0, **PLANTED}
    tables["signal_reviews"] = TABLES["signal_reviews"].complete(pl.DataFrame(decisions))
    tables = named(tables, ["A vaccine with a long name " * 3], ["An outcome with a longer one " * 3])
    html = render_report(
        Results(with_signals(tables, settings), settings), Study(tmp_path, settings)
    ).encode()
    yesterday = datetime.now(UTC) - timedelta(days=1)
    page = read(with_notice(html, notice_html([("Failing.", "<img src=x>")], yesterday)).decode()).page
    assert [text.split(".")[0] for text in page.locator("header .notice:visible").all_inner_texts()] == [
        "Failing",
        "Out of date",
    ]
    assert page.locator("img").count() == 0
    for paper in ("A4", "Letter"):
        sheets = [
            " ".join(sheet.extract_text().split())
            for sheet in pypdf.PdfReader(io.BytesIO(page.pdf(format=paper))).pages
        ]
        [sheet] = (sheet for sheet in sheets if "Active signal. " in sheet)
        for words in (
            "100,000",
            "Failing. See the top",
            "Out of date. See the top",
            "bias is assumed",
            "It needs attention",
            "p is the chance",
            "Events so far",
            "Among the negative",
            "Filled points",
            "2 earlier decisions",
        ):
            assert words in sheet.replace("ﬁ", "fi"), (paper, words)


def test_a_printed_table_says_that_it_is_filtered(tmp_path, read):
    tables, settings = made_up(outcomes=10, periods=1, signal={"threshold": 0.999})
    page = read(render_report(Results(tables, settings), Study(tmp_path, settings))).page
    page.get_by_label("Filter Pairs with no signal").fill("E2 O10")
    page.emulate_media(media="print")
    assert re.fullmatch(
        r"Filtered by “E2 O10”: 1 of \d+ rows are shown.", page.inner_text(".filtered:visible")
    )


def test_a_signal_that_lapsed_does_not_claim_to_have_stood():
    tables, settings = made_up(periods=9, signal={"threshold": 0.9999})
    lapsed = pl.when(pl.col("period_id").is_in([1, 9]), **PLANTED).then(1.0).otherwise(0.5)
    for name in ("factor_posterior", "pairwise_posterior"):
        tables[name] = tables[name].with_columns(prob_theta_positive=lapsed)
    [brief] = briefs(Results(with_signals(tables, settings), settings))
    assert brief.standing.endswith(
        "period 1; below the threshold at 7 later periods; above it again from period 9."
    )


@pytest.mark.parametrize(("shape", "dropped"), [({}, "pair_counts"), ({"databases": 3}, None)])
def test_a_brief_has_three_figures_without_counts_and_with_several_databases(shape, dropped):
    tables, settings = made_up(signal={"threshold": 0.999}, **shape)
    if dropped:
        tables[dropped] = tables[dropped].clear()
    [brief] = briefs(Results(with_signals(tables, settings), settings))
    first = "rate_ratio_over_time" if dropped else "observed_and_expected"
    assert [figure.name for figure in brief.figures] == [first, "among_controls", "test_against_boundary"]
    assert ("Excess cases" in [heading for heading, *_ in brief.facts]) == (not dropped)
