import re

import pandas as pd
import polars as pl
import rdata
from click.testing import CliRunner

from surveillance_platform.cli import main, with_paths_expanded
from surveillance_platform.study import Settings, load_study
from surveillance_platform_tests.inputs.samples import GRID, counts, poisson, write


def surveil(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_a_new_study_has_the_defaults_and_valid_examples(tmp_path):
    assert surveil("init", tmp_path / "new").exit_code == 0
    assert load_study(tmp_path / "new").settings == Settings(preset="robust")
    assert not any((tmp_path / "new/inbox").iterdir())
    toml = tmp_path / "new/study.toml"
    toml.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", toml.read_text()))
    settings = load_study(tmp_path / "new").settings
    assert settings.monitor.outcomes == ("101", "102")
    assert (settings.model.rank, settings.model.bias, settings.tested) == ("auto", "student_t", True)


def test_an_existing_study_is_left_alone(tmp_path):
    write(tmp_path, {"study.toml": "mine"})
    result = surveil("init", tmp_path)
    assert result.exit_code == 2 and "already exists" in result.stderr
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_from_files_lists_the_outcomes_to_choose(tmp_path):
    odd = counts().with_columns(pl.col("outcome_id").cast(str).replace({"1": "007", "2": 'a"\n]'}))
    write(tmp_path, {"a.csv": odd, "names.csv": 'outcome_id,outcome_name\n7,"Fever\n[model]"\n'})
    study = tmp_path / "study"
    assert surveil("init", study, "--from", tmp_path / "a.csv", tmp_path / "names.csv").exit_code == 0
    assert (study / "inbox/a.csv").read_bytes() == (tmp_path / "a.csv").read_bytes()
    assert "no outcome of interest is chosen" in surveil("check", study).stdout
    text = (study / "study.toml").read_text()
    assert "#   7,  # Fever [model]\n" in text
    (study / "study.toml").write_text(re.sub(r'(?m)^#(   (7|"))', r"\1", text))
    assert load_study(study).settings.monitor.outcomes == ("007", "7", 'a"\n]')
    assert surveil("check", study).exit_code == 0


def test_from_files_settles_analyses_and_databases(tmp_path):
    frames = [counts().with_columns(analysis_id=n, database_id=pl.lit(name)) for n in (2, 1) for name in "AB"]
    write(tmp_path, {"period_1/a.csv": pl.concat(frames).drop("period_id")})
    result = surveil("init", tmp_path / "study", "--from", tmp_path / "period_1/a.csv")
    assert "`where` keeps 1" in result.stdout and "will be pooled" in result.stdout
    settings = load_study(tmp_path / "study").settings
    assert settings.input.where == {"analysis_id": "1"} and settings.pooled
    assert surveil("check", tmp_path / "study").exit_code == 0


def test_from_files_keeps_an_exposure_that_the_first_analysis_lacks(tmp_path):
    rows = [(1, 1), (1, 2), (2, 2), (3, 3)]
    frames = [counts().with_columns(exposure_id=exposure, analysis_id=n) for exposure, n in rows]
    write(tmp_path, {"a.csv": pl.concat(frames)})
    assert surveil("init", tmp_path / "study", "--from", tmp_path / "a.csv").exit_code == 0
    assert "Exposures: 3\n" in surveil("check", tmp_path / "study").stdout


def test_from_files_proposes_strata_and_leaves_a_doubt_to_the_user(tmp_path):
    table = pl.concat(counts().with_columns(Sex=pl.lit(sex)) for sex in "FM")
    write(tmp_path, {"a.csv": table, "b.csv": table.with_columns(period_id=pl.lit("01/02/2021"))})
    assert surveil("init", tmp_path / "a", "--from", tmp_path / "a.csv").exit_code == 0
    assert load_study(tmp_path / "a").settings.input.strata == ("Sex",)
    assert "only you can settle" in surveil("init", tmp_path / "b", "--from", tmp_path / "b.csv").stdout
    assert '# period_format = "%m/%d/%Y"\n' in (tmp_path / "b/study.toml").read_text()
    assert surveil("check", tmp_path / "b").exit_code == 2


def test_from_lists_takes_the_longer_for_the_controls(tmp_path):
    profile = pd.DataFrame({"point": GRID, "value": poisson(3, 5)})
    (tmp_path / "lists").mkdir()
    for name, length in (("a.rds", 1), ("b.rds", 6)):
        rdata.write_rds(tmp_path / "lists" / name, [[profile] * length])
    assert (
        "b.rds has the most profiles" in surveil("init", tmp_path / "s", "--from", tmp_path / "lists").stdout
    )
    assert re.search(r"exposure +1 +6 +1\n", surveil("check", tmp_path / "s").stdout)


def test_nothing_is_written_from_bad_files(tmp_path):
    write(tmp_path, {"x/a.csv": counts(), "y/a.csv": counts().head(2), "b.csv": "a,b\n1,2\n"})
    for other, message in (("b.csv", "b.csv is of no known shape"), ("y/a.csv", "would both be")):
        result = surveil("init", tmp_path / "study", "--from", tmp_path / "x/a.csv", tmp_path / other)
        assert result.exit_code == 2 and message in result.stderr
        assert not (tmp_path / "study").exists()


def test_on_windows_only_paths_are_expanded(tmp_path, monkeypatch):
    write(tmp_path, {"data[1]/b.csv": "", "data[1]/a.csv": "", "data[1]/c.txt": ""})
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    found = with_paths_expanded(["init", "~/new", "--from", "~/data[1]/*.csv", "*.xlsx"])
    files = [f"{tmp_path}/data[1]/{name}.csv" for name in "ab"]
    assert list(found) == ["init", f"{tmp_path}/new", "--from", *files, "*.xlsx"]
    review = ["review", "new", "*", "$HOME", "--note", "~50 charts, 100%% of %HOME%"]
    assert list(with_paths_expanded(review)) == review
