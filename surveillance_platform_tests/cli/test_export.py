import io
import json
import re
from xml.etree import ElementTree

import polars as pl
import pytest
from click.testing import CliRunner
from polars.testing import assert_frame_equal

from surveillance_platform.cli import main
from surveillance_platform.report.export import named_views, write_table
from surveillance_platform.report.figures.violins import violin_figures
from surveillance_platform.report.results import Results
from surveillance_platform.report.vega import render
from surveillance_platform.store import open_results, read_table
from surveillance_platform.tables import TABLES
from surveillance_platform_tests.report.made_up import made_up, named
from surveillance_platform_tests.small_study import surveil


def export(folder, flags, output):
    return CliRunner().invoke(main, ["export", str(folder), "--output", str(output), *flags.split()])


def test_by_default_every_figure_is_an_svg_and_every_table_a_csv(demo_study, tmp_path):
    result = export(demo_study, "--max-views 1", tmp_path)
    assert "theta_over_looks: the first 1 of 24 views" in result.stdout
    figures = list((tmp_path / "figures").iterdir())
    assert len(figures) == len(
        set(re.findall(r'<figure [^>]*data-name="(\w+)"', (demo_study / "report.html").read_text("utf-8")))
    )
    assert (tmp_path / "results.xlsx").is_file()
    assert all(ElementTree.parse(path).getroot().tag.endswith("svg") for path in figures)
    assert {f"{name}.csv" for name in [*TABLES, "latest_effects"]} <= {
        p.name for p in (tmp_path / "tables").iterdir()
    }


def test_a_view_is_chosen_by_name_and_tables_keep_their_values(demo_study, tmp_path):
    flags = "--only theta_over_looks --only factor_posterior --match mockrix --match MYOC"
    assert export(demo_study, f"{flags} -f png -f pdf -f csv -f parquet", tmp_path).exit_code == 0
    starts = {path.name: path.read_bytes()[:4] for path in (tmp_path / "figures").iterdir()}
    stem = "theta_over_looks-mockrix-myocarditis"
    assert starts == {f"{stem}.png": b"\x89PNG", f"{stem}.pdf": b"%PDF"}
    with open_results(demo_study) as connection:
        stored = read_table(connection, "factor_posterior")
    assert_frame_equal(
        pl.read_parquet(tmp_path / "tables/factor_posterior.parquet"), stored, check_exact=True
    )
    from_csv = pl.read_csv(tmp_path / "tables/factor_posterior.csv", schema=stored.schema)
    assert_frame_equal(from_csv, stored, check_exact=True)


def test_a_view_of_one_period_is_matched_by_its_label_and_has_the_documented_name(small_original, tmp_path):
    export = ("export", small_original, "--output", tmp_path, "--only", "bias_density", "--match")
    assert "no view" in surveil(*export, "look 2", status=2).stderr
    surveil(*export, "period 2")
    (path,) = (tmp_path / "figures").iterdir()
    assert (path.name, "Period 2" in path.read_text("utf-8")) == ("bias_density-look_2.svg", True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--only nothing", "latest_forest"),
        ("--match nothing", "no view"),
        ("--bias-look 99", "--bias-look 99"),
    ],
)
def test_a_wrong_choice_is_named_and_nothing_is_written(demo_study, tmp_path, flags, message):
    result = export(demo_study, flags, tmp_path)
    assert (result.exit_code, message in result.stderr, list(tmp_path.iterdir())) == (2, True, [])


def test_export_needs_results_and_keeps_out_of_the_inbox(tmp_path):
    (tmp_path / "study.toml").touch()
    for output, message in (("out", "surveil run"), ("inbox/out", "read as input")):
        result = export(tmp_path, "", tmp_path / output)
        assert (result.exit_code, message in result.stderr) == (2, True)


def test_csv_holds_no_formula_and_keeps_numbers_and_lists():
    ids = ["=SUM(A1)", " +1+1", "@x", "-2+3", "-12345", 'a "b", c', None]
    pattern = {"exposure_ids": ["a", "b"], "observed": 1.0, "expected": 2.0}
    frame = pl.DataFrame({"id": ids, "point": [[-1.0, 0.5]] * 7, "patterns": [[pattern]] * 7})
    write_table([frame], "csv", file := io.BytesIO())
    written = pl.read_csv(file.getvalue(), infer_schema=False)
    assert written["id"].to_list() == [*("'" + each for each in ids[:4]), *ids[4:]]
    assert (written["point"][0], json.loads(written["patterns"][0])) == ("-1.0;0.5", [pattern])


def test_names_make_distinct_plain_file_names_and_stay_text_in_svg():
    tables, settings = made_up(exposures=1, outcomes=5)
    names = ["<script>&</script>", "../../a", "a", "A!", "é" + "\N{SYRINGE}" * 400]
    figure = violin_figures(Results(named(tables, outcomes=names), settings))[0]
    views = dict(named_views(figure))
    assert len(views) == 5
    assert all(len(stem.encode()) < 200 and not set(stem) & set("./\\<") for stem in views)
    svg = ElementTree.fromstring(render(figure.spec({"exposure": "E1", "outcome": names[0]}), "svg"))
    assert names[0] in "".join(svg.itertext())
    shortened = render(violin_figures(Results(named(tables, outcomes=names), settings))[1].spec(), "svg")
    assert "…" in "".join(ElementTree.fromstring(shortened).itertext())
