"""The reports that `surveil run` writes, in headless Chromium with no network."""

import polars as pl
import pytest

from surveillance_platform.store import open_results, read_table
from surveillance_platform_tests.small_study import copy, fitted_by, query, surveil, update

PAPERS_FIGURES = {
    "latest_forest",
    "heatmap_theta",
    "heatmap_beta",
    "theta_over_looks",
    "bias_density",
    "factor_and_pairwise",
    "endpoint_precision",
}


def test_the_demos_report_leads_with_its_signals_and_its_selectors_work(read, demo_study):
    report = read(demo_study / "report.html")
    assert {*PAPERS_FIGURES, "rank_sensitivity"} <= set(report.figures)
    rows = report.page.locator(".table").first.locator("tbody tr").all()
    listed = {tuple(row.locator("td").all_inner_texts()[:2]) for row in rows}
    assert {
        ("Demoflu", "Myocarditis"),
        ("Mockrix", "Myocarditis"),
        ("Pretendix", "Guillain-Barré syndrome"),
    } <= listed
    with open_results(demo_study) as connection:
        assert len(listed) == read_table(connection, "signals")["active"].sum()
        hashes = read_table(connection, "input_files")["sha256"]
    record = report.page.locator("section").last.text_content()
    assert all(each in record for each in [*hashes, "tau2_shape"])

    assert report.marks("theta_over_looks", "area") == 2 * 12
    assert report.marks("factor_and_pairwise", "area") == 2 * 12 * 7
    assert report.marks("heatmap_theta", "text") == 4 * 6 * 12
    before = report.drawing("theta_over_looks")
    report.choose("theta_over_looks", "Exposure", "Fictivax")
    assert report.drawing("theta_over_looks") != before
    assert "Fictivax · Myocarditis" in "".join(report.texts("theta_over_looks"))
    report.assert_sound()


def test_the_real_datas_report_has_its_precision_table_and_its_controls(read, real_study):
    report = read(real_study / "report.html")
    assert {*PAPERS_FIGURES, "rank_sensitivity", "control_influence"} <= set(report.figures)
    with open_results(real_study) as connection:
        widths = read_table(connection, "endpoint_precision").select("factor_width_mean", "factor_width_sd")
    assert {f"{mean:.3f} ({sd:.3f})" for mean, sd in widths.rows()} <= set(report.texts("endpoint_precision"))
    assert report.marks("bias_density", "symbol") == 4 * 29
    assert report.marks("bias_density", "line") == 4 * 4
    report.choose("bias_density", "Periods", "Period 9")
    assert report.marks("bias_density", "line") == 4
    report.assert_sound()


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "simulated"
    surveil("simulate", folder, "--looks", 2)
    update(folder)
    return folder


def test_the_simulations_report_shows_the_truth(read, simulated):
    report = read(simulated / "report.html")
    assert set(report.figures) >= PAPERS_FIGURES
    assert report.marks("bias_density", "area") == 4
    assert "Solid: the truth." in "".join(report.texts("theta_over_looks"))
    report.assert_sound()


def test_no_fit_depends_on_the_truth(simulated, tmp_path):
    folder = copy(simulated, tmp_path / "simulated")
    truth = folder / "truth" / "effects.csv"
    pl.read_csv(truth).with_columns(theta=1.0).write_csv(truth)
    assert fitted_by(folder, lambda: update(folder)) == set()
    assert query(folder, "SELECT DISTINCT theta FROM true_effects").item() == 1
