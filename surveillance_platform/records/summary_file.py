"""The last reading of a study's records, kept so that they are read once. It holds sums, and no person."""

import io
import json
import uuid
import zipfile
from contextlib import suppress
from dataclasses import fields
from pathlib import Path

import polars as pl

from surveillance_platform.inputs import StudyData
from surveillance_platform.study import Study

_MANIFEST = "manifest.json"


def summary_path(study: Study) -> Path:
    return study.private / "record-summary"


def load_summary(study: Study, key: str) -> StudyData | None:
    """The summary, if it was saved under this key."""
    try:
        with zipfile.ZipFile(summary_path(study)) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest.pop("key") != key:
                return None
            frames = {name: archive.read(name) for name in archive.namelist() if name != _MANIFEST}
    except Exception:  # absent or damaged in any way: the records are read again
        return None
    values = {name: frozenset(ids) for name, ids in manifest.items()}
    return StudyData(**values, **{name: pl.read_ipc(io.BytesIO(frame)) for name, frame in frames.items()})  # type: ignore[arg-type]


def save_summary(study: Study, key: str, data: StudyData) -> None:
    """If the folder allows it. It appears by an atomic rename."""
    values = {each.name: getattr(data, each.name) for each in fields(data)}
    manifest = {name: sorted(ids) for name, ids in values.items() if isinstance(ids, frozenset)}
    draft = study.private / f"{uuid.uuid4().hex}.draft"
    try:
        study.private.mkdir(exist_ok=True)
        with zipfile.ZipFile(draft, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps({"key": key, **manifest}))
            for name in values.keys() - manifest.keys():
                archive.writestr(name, values[name].write_ipc(None, compression="lz4").getbuffer())
        draft.replace(summary_path(study))
    except OSError:
        with suppress(OSError):
            draft.unlink()


def forget_summary(study: Study) -> None:
    with suppress(OSError):
        summary_path(study).unlink()
