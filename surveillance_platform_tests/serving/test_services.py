"""The processes behind `surveil ui`. `test_ui` covers what they serve, and stopping them by a signal."""

import psutil
import pytest

from surveillance_platform_tests.serving.deployment import PATIENCE_SECONDS, deployed, is_running, until
from surveillance_platform_tests.small_study import SURVEIL, configure, create

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A working folder with an empty study, and a `.env` file that points Dagster at other places."""
    folder = tmp_path_factory.mktemp("working")
    create(folder / "study", periods=[])
    create(folder / "other", periods=[], name="other")
    (folder / "home").mkdir()
    (folder / ".env").write_text(f"DAGSTER_HOME={folder / 'home'}\nSURVEIL_STUDIES={folder / 'other'}\n")
    return folder


@pytest.fixture(scope="module")
def ui(folder):
    with deployed([*SURVEIL, "ui", "study"], folder / "ui.log", cwd=folder) as deployment:
        yield deployment


def test_a_dotenv_file_in_the_working_folder_has_no_effect(ui, folder):
    ui.until_sensor_says("small_inbox_sensor", "holds no data")  # all three programs have done some work
    assert {key[0] for key in ui.asset_keys()} == {"small"}
    assert list((folder / "home").iterdir()) == []


def test_reload_in_the_ui_loads_the_definitions_again(ui, folder):
    configure(folder / "study", name="renamed")
    ui.ask('mutation {reloadRepositoryLocation(repositoryLocationName: "surveillance") {__typename}}')
    until(lambda: {key[0] for key in ui.asset_keys()} == {"renamed"}, "the study's new name")


def test_a_program_that_dies_ends_the_command_with_an_error(ui):
    command = psutil.Process(ui.process.pid)
    family = command.children(recursive=True)
    [daemon] = (child for child in command.children() if "dagster-daemon" in child.cmdline())
    daemon.kill()
    assert ui.process.wait(PATIENCE_SECONDS) == 1
    assert "Error: dagster-daemon stopped by itself" in ui.log.read_text()
    until(lambda: not any(map(is_running, family)), "every process to end")
