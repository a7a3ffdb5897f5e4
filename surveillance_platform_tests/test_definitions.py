import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import dagster as dg
import pytest
from hypothesis import given
from hypothesis import strategies as st

from surveillance_platform.definitions import defs, study_folders
from surveillance_platform.pipeline.names import Names
from surveillance_platform.study import Settings, Study
from surveillance_platform_tests.small_study import create, surveil

ROOT = Path(__file__).parents[1]


def names(name):
    return Names.of(Study(Path("/studies/one"), Settings(name=name)))


def test_by_default_the_studies_are_those_under_data(monkeypatch):
    monkeypatch.delenv("SURVEIL_STUDIES", raising=False)
    monkeypatch.chdir(ROOT)
    assert {"demo", "eumaeus-ccae"} <= {folder.name for folder in study_folders()}


def test_studies_load_together_and_one_whose_name_is_taken_is_left_out(tmp_path, monkeypatch, caplog):
    given_names = {"a": "flu 2026", "b": "flu-2026", "c": "研究"}
    folders = [create(tmp_path / folder, periods=[], name=name) for folder, name in given_names.items()]
    monkeypatch.setenv(
        "SURVEIL_STUDIES", os.pathsep.join(map(str, [*folders, folders[0], tmp_path / "absent"]))
    )
    definitions = defs()
    dg.Definitions.validate_loadable(definitions)
    assert {sensor.name for sensor in definitions.sensors} == {
        "flu_2026_inbox_sensor",
        names("研究")("inbox_sensor"),
    }
    assert f'{folders[0]} and {folders[1]} would both be "flu_2026"' in caplog.text
    assert "absent is not a folder" in caplog.text


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """With studies of its own, so that no sensor starts on the real checkout's demo."""
    for name in ("workspace.yaml", "pyproject.toml"):
        shutil.copyfile(ROOT / name, tmp_path / name)
    (tmp_path / "surveillance_platform").symlink_to(ROOT / "surveillance_platform")
    (tmp_path / ".venv").symlink_to(sys.prefix)
    for name in ("one", "two"):
        create(tmp_path / "data" / name, periods=[], name=None)
    monkeypatch.delenv("SURVEIL_STUDIES", raising=False)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


def test_dagster_loads_the_checkouts_workspace(checkout):
    command = ["dagster", "job", "list", "-w", "workspace.yaml"]
    listed = subprocess.run(command, cwd=checkout, capture_output=True, text=True, check=True).stdout
    assert "one_refresh" in listed and "two_publish" in listed


def test_dg_finds_the_checkouts_studies(checkout):
    listed = subprocess.run(["dg", "list", "defs", "--json"], cwd=checkout, capture_output=True, text=True)
    assert listed.returncode == 0, listed
    assert '"one/factor_posterior"' in listed.stdout and '"two/signals"' in listed.stdout


def test_no_private_module_of_dagster_is_named():
    private = re.compile(r"\bdagster\w*\._|from dagster\w* import _")
    sources = (ROOT / "surveillance_platform").rglob("*.py")
    assert [path for path in sources if private.search(path.read_text(encoding="utf-8"))] == []


def test_the_ui_refuses_to_start_with_no_study(tmp_path):
    assert "has no study.toml" in surveil("ui", tmp_path, status=2).stderr
    assert "is not a folder" in surveil("ui", tmp_path / "absent", status=2).stderr
    assert "cannot serve" in surveil("ui", create(tmp_path / f"a{os.pathsep}b"), status=2).stderr


@pytest.mark.parametrize(
    ("name", "key"),
    [("eumaeus-ccae", "eumaeus_ccae"), ("Étude n°1", "Etude_n_1"), ("2026", "study_2026"), ("_", "study")],
)
def test_a_name_becomes_a_readable_key(name, key):
    assert names(name).key == key


@given(st.text(min_size=1))
def test_any_name_gives_a_key_that_dagster_takes(name):
    assert dg.define_asset_job(names(name)("fit")).name.isascii()
    assert names(name).key.isidentifier()


def test_names_in_other_scripts_keep_distinct_keys():
    assert len({names(name).key for name in ("研究 1", "調査 1", "研究", "調査")}) == 4
