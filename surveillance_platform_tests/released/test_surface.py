"""A program that follows a release's manual keeps working. `record` stores each release here."""

from pathlib import Path

import pytest

from surveillance_platform import __version__
from surveillance_platform_tests.released.surface import required_arguments, surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_every_released_name_is_kept_and_asks_for_nothing_more(release):
    then, now = set((release / "surface.txt").read_text(encoding="utf-8").splitlines()), set(surface())
    assert sorted(then - required_arguments(then) - now) == []
    released = {line.split()[1] for line in then if line.startswith("python ")}
    released |= {"-".join(line.split()[1:3]) for line in then if line.startswith("command ")}
    assert [line for line in required_arguments(now) - then if line.split()[1] in released] == []


def test_the_changelog_begins_with_this_version():
    changelog = (Path(__file__).parents[2] / "CHANGELOG.md").read_text(encoding="utf-8")
    assert changelog.split("\n## ")[1].split()[0] == __version__
