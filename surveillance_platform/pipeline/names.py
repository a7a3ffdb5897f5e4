"""The names that a study goes by in Dagster."""

import re
import unicodedata
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

import dagster as dg

from surveillance_platform.study import Study

STUDY_TAG = "surveil/study"
"""On a run: which study's folder it works on."""

UNATTENDED_TAG = "surveil/unattended"
"""On a run that the sensor or the schedule requested."""

CAUSE_TAG = "surveil/cause"
"""On a run that failed: the first line of its cause."""

PATIENT_RECORDS, RECORD_SUMMARY, READ_RECORDS = "patient_records", "record_summary", "read_records"
"""In a study of records: their source, what is read from it, and the job that reads."""


@dataclass(frozen=True)
class Names:
    """`key` starts every asset key, and the name of every job, sensor and partition set."""

    key: str
    folder: Path

    @classmethod
    def of(cls, study: Study) -> "Names":
        """Dagster's names hold only ASCII letters, digits and underscores."""
        letters = "".join(
            c for c in unicodedata.normalize("NFKD", study.name) if not unicodedata.combining(c)
        )
        words = re.findall(r"[A-Za-z0-9_]+", letters)
        if not words or any(c.isalnum() and not c.isascii() for c in letters):
            words = [*(words or ["study"]), _short_hash(study.name)]
        key = "_".join(words).strip("_")[:80] or "study"
        return cls(key if key[0].isalpha() else f"study_{key}", study.folder)

    def __call__(self, what: str) -> str:
        return f"{self.key}_{what}"

    def asset(self, name: str) -> dg.AssetKey:
        return dg.AssetKey([self.key, name])

    @property
    def partitions(self) -> dg.DynamicPartitionsDefinition:
        return dg.DynamicPartitionsDefinition(name=self("periods"))

    @property
    def resource(self) -> str:
        """The key of the study's `StudyResource`."""
        return self("store")

    @property
    def pool(self) -> str:
        """Every op of the study is in it, so that Dagster's queue starts one run at a time, of any job."""
        return self("study")

    @property
    def tags(self) -> dict[str, str]:
        """Two folders may hold studies of one name, so this tells them apart by their paths."""
        return {STUDY_TAG: f"{self.key[:50]}-{_short_hash(str(self.folder))}"}


def _short_hash(text: str) -> str:
    return sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]
