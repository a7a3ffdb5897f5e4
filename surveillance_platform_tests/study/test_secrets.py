"""A password may be typed under any key, in any form. No error repeats it."""

import pytest

from surveillance_platform_tests.small_study import surveil

URL = "postgresql://reader:hunter2@db.example.org/claims"
RECORDS = '[records]\ndesign = "sccs"\n'


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (f'{RECORDS}source = ["{URL}"]', "[records] source is wrong"),
        (f'{RECORDS}source = ["db", "reader", "hunter2"]', "[records] source is wrong"),
        (f'{RECORDS}source = {{ password = "hunter2" }}', "[records] source is wrong"),
        (f'{RECORDS}source = "Server=db;Uid=reader;Password=hunter2"', "environment variable"),
        (f'{RECORDS}source = "DSN=claims; PWD = hunter2"', "environment variable"),
        (f'{RECORDS}source = "reader/hunter2@claims"', "environment variable"),
        (f'{RECORDS}source = "db:5432:claims:reader:hunter2"', "environment variable"),
        (f'[records]\ndesign = "{URL}"', "[records] design is wrong"),
        (f'[notify]\n"{URL}" = true', "[notify] has an unknown key"),
        ("[notify]\nxoxb-1-hunter2 = true", "[notify] has an unknown key"),
        (f'"{URL}" = true', "the top level has an unknown key"),
        (f'[notify."{URL}"]\n[notify."{URL}"]', "twice (at line 2"),
        (f'[notify]\nurls = {{ "{URL}" = 1, "{URL}" = 2 }}', "not valid TOML"),
        (f'[monitor]\nexposures = [{{ at = "{URL}" }}]', "[monitor] exposures is wrong"),
        ('[compute]\nscheduler = "tcp://me:hunter2@dask:8786"', "takes no login"),
    ],
)
def test_a_password_in_a_wrong_form_is_not_printed(tmp_path, settings, words):
    (tmp_path / "study.toml").write_text(settings)
    said = surveil("check", tmp_path, status=2).output
    assert words in said and "hunter2" not in said


def test_a_plain_slip_is_still_shown(tmp_path):
    for settings, words in (
        ("[notify]\nurl = []", "url; did you mean"),
        (f'{RECORDS}source = "cmd"', "cmd, "),
    ):
        (tmp_path / "study.toml").write_text(settings)
        assert words in surveil("check", tmp_path, status=2).output
