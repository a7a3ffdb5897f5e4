import re
import tomllib
from pathlib import Path

from surveillance_platform.study import parse_settings
from surveillance_platform_tests.study.manual import refreshed

PAGE = (Path(__file__).parents[2] / "docs" / "study-file.md").read_text(encoding="utf-8")


def test_the_page_is_current():
    assert refreshed(PAGE) == PAGE


def test_its_example_is_valid():
    (example,) = re.findall("```toml\n(.*?)```", PAGE, re.DOTALL)
    assert parse_settings(tomllib.loads(example)).monitor.negative_controls == "rest"
