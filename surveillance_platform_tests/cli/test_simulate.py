import io

import polars as pl
import pytest
from click.testing import CliRunner

from surveillance_platform.cli import main
from surveillance_platform.inputs import read_inbox
from surveillance_platform.inputs.truth import read_truth
from surveillance_platform.study import load_study


def surveil(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)))


def test_simulate_writes_an_ordinary_study_of_the_sizes_asked_for(tmp_path):
    sizes = "--patients 80 --exposures 3 --controls 7 --outcomes 2 --rank 1 --looks 4"
    assert surveil("simulate", tmp_path / "study", *sizes.split()).exit_code == 0
    study = load_study(tmp_path / "study")
    data = read_inbox(study)
    assert study.settings.model.rank == 1
    assert len(data.likelihoods) == 4 * 3 * 9
    assert set(data.likelihoods["shape"]) == {"overlap"}
    assert data.issues.filter(pl.col("severity") != "info").is_empty()
    assert not any("truth" in name for name in data.files["file"])
    assert len(read_truth(study)["true_effects"]) == 3 * 9


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--patients 0", "--patients"),
        ("--patients 1000000000", "--patients"),
        ("--effect-size nan", "--effect-size"),
        ("--effect-size 50", "--effect-size"),
        ("--looks 61", "--looks"),
        ("--min-window 8", "--max-window"),
        ("--days 7 --looks 1 --min-window 7", "--days"),
    ],
)
def test_impossible_sizes_are_refused_by_name(tmp_path, flags, named):
    result = surveil("simulate", tmp_path / "study", *flags.split())
    assert (result.exit_code, named in result.stderr) == (2, True)
    assert not (tmp_path / "study").exists()


def test_simulate_overwrites_nothing(tmp_path):
    (tmp_path / "study.toml").write_text("mine")
    result = surveil("simulate", tmp_path)
    assert (result.exit_code, "not empty" in result.stderr) == (2, True)
    assert (tmp_path / "study.toml").read_text() == "mine"


def test_replicate_scores_each_kind_of_inference():
    sizes = "--studies 2 --patients 100 --exposures 2 --outcomes 2 --controls 8 --looks 2"
    result = surveil("replicate", *sizes.split())
    table = pl.read_csv(io.StringIO(result.stdout))
    assert table["inference"].to_list() == ["modular"] * 4 + ["joint"] * 4 + ["paper"] * 4
    assert table.select("look", "studies").unique().rows() == [(2, 2)]
    assert table["rmse"].is_between(0, table["width"]).all()


def test_replicate_refuses_a_look_that_the_design_lacks():
    result = surveil("replicate", "--at-look", 13)
    assert (result.exit_code, "--at-look" in result.stderr) == (2, True)
