"""The last reading of a study's records, kept so that they are read once. It holds sums, and no person."""

from contextlib import suppress
from pathlib import Path

from surveillance_platform.study import Study


def summary_path(study: Study) -> Path:
    return study.private / "record-summary"


def forget_summary(study: Study) -> None:
    with suppress(OSError):
        summary_path(study).unlink()
