from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.truth import read_truth
from surveillance_platform.simulation.demo import simulate_demo
from surveillance_platform.simulation.folder import write_study
from surveillance_platform.study import Settings, Study, load_study

DEMO = Path(__file__).parents[2] / "data" / "demo"


def test_the_demo_is_what_its_generator_writes(tmp_path):
    write_study(simulate_demo(), tmp_path)
    assert (tmp_path / "study.toml").read_text("utf-8") == (DEMO / "study.toml").read_text("utf-8")
    written = sorted(tmp_path.rglob("*.csv"))
    assert len(written) == 16
    for path in written:
        assert_frame_equal(pl.read_csv(path), pl.read_csv(DEMO / path.relative_to(tmp_path)))


def test_the_demo_is_sparse_and_has_three_true_signals():
    study = load_study(DEMO)
    assert "Simulated" in study.settings.description
    assert len(read_truth(study)["true_effects"].filter(pl.col("theta") != 0)) == 3
    assert (pl.read_csv(study.inbox / "2025-01.csv")["observed"] == 0).mean() > 0.25


def test_a_real_study_has_an_empty_truth(tmp_path):
    truth = read_truth(Study(tmp_path, Settings()))
    assert {name: len(frame) for name, frame in truth.items()} == {"true_effects": 0, "true_bias": 0}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "cannot be read"),
        ("exposure_id,mu\nA,0\n", "lacks the column tau"),
        ("exposure_id,mu,tau\nA,0,1\nB,x,1\n", "row 3: mu is not a number"),
        ("exposure_id,mu,tau\nA,0,-1\n", "row 2: tau is negative"),
        ("exposure_id,mu,tau\nA,0,1\nA,0,2\n", "row 3: an earlier row"),
        ("exposure_id,mu,tau\n,0,1\n", "row 2: exposure_id is blank"),
    ],
)
def test_a_bad_truth_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "truth").mkdir()
    (tmp_path / "truth" / "bias.csv").write_text(text)
    with pytest.raises(InputError, match=f"bias.csv.*{message}"):
        read_truth(Study(tmp_path, Settings()))
