"""The last reading of a study's records, kept so that they are read once. It holds sums, and no person."""

from contextlib import suppress
from dataclasses import fields
from pathlib import Path

from surveillance_platform.inputs import StudyData
from surveillance_platform.inputs.frame_zip import load_frames, save_frames
from surveillance_platform.study import Study


def summary_path(study: Study) -> Path:
    return study.private / "record-summary"


def load_summary(study: Study, key: str) -> StudyData | None:
    """The summary, if it was saved under this key."""
    manifest, frames = load_frames(summary_path(study)) or ({}, {})
    if manifest.pop("key", None) != key:
        return None
    return StudyData(**{name: frozenset(ids) for name, ids in manifest.items()}, **frames)  # type: ignore[arg-type]


def save_summary(study: Study, key: str, data: StudyData) -> None:
    """If the folder allows it."""
    values = {each.name: getattr(data, each.name) for each in fields(data)}
    manifest = {name: sorted(ids) for name, ids in values.items() if isinstance(ids, frozenset)}
    frames = {name: frame for name, frame in values.items() if name not in manifest}
    save_frames(summary_path(study), {"key": key, **manifest}, frames)


def forget_summary(study: Study) -> None:
    with suppress(OSError):
        summary_path(study).unlink()
