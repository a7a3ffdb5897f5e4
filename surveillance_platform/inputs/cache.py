"""Parsed files, kept so that an unchanged one is not parsed again.

An entry is one zip, named for the file's content, its name, the settings and the reader's own code.
"""

import hashlib
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.inputs.frame_zip import DRAFT, load_frames, save_frames
from surveillance_platform.inputs.issues import Issue, Issues
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.study import Settings
from surveillance_platform.version import VERSION

_ABANDONED_AFTER_SECONDS = 3600


@cache
def _reader_version() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return f"{VERSION} {pl.__version__} {hashlib.sha256(sources).hexdigest()}"


@dataclass
class ParseCache:
    folder: Path
    settings: Settings
    in_use: set[Path] = field(default_factory=set)

    def entry(self, label: str, digest: str) -> Path:
        reading = self.settings.input.model_dump(exclude={"cumulative", "period_format"}, exclude_unset=True)
        key = json.dumps([_reader_version(), label, digest, reading], sort_keys=True)
        path = self.folder / f"{hashlib.sha256(key.encode()).hexdigest()}.parsed"
        self.in_use.add(path)
        return path

    def prune(self) -> None:
        """Keep only the entries of the files just read, so the cache never outgrows the inbox's kept rows."""
        with suppress(OSError):
            for entry in set(self.folder.glob("*.parsed")) - self.in_use:
                entry.unlink(missing_ok=True)
            for draft in self.folder.glob(f"*{DRAFT}"):
                if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    draft.unlink(missing_ok=True)


def load_contents(entry: Path) -> Contents | None:
    if (saved := load_frames(entry)) is None:
        return None
    manifest, frames = saved
    parts = [
        Part(label, kind, frames[str(at)], tuple(holds), headings, tuple(unused), summary)
        for at, (label, kind, holds, headings, unused, summary) in enumerate(manifest["parts"])
    ]
    issues = Issues([Issue(*issue) for issue in manifest["issues"]])
    seen = {name: set(values) for name, values in manifest["seen"].items()}
    return Contents(parts, issues, seen, set(manifest["exposures"]))


def load_overview(entry: Path) -> list[Any] | None:
    """As it was given to `save_contents`, without loading any rows."""
    return saved[0]["overview"] if (saved := load_frames(entry, ())) else None


def save_contents(entry: Path, contents: Contents, overview: Sequence[Any] = ()) -> None:
    """If the folder allows it. Reading works as well without."""
    manifest = {
        "parts": [(p.label, p.kind, p.holds, p.headings, p.unused, p.is_summary) for p in contents.parts],
        "exposures": sorted(contents.exposures),
        "issues": contents.issues.found,
        "seen": {name: sorted(values) for name, values in contents.seen.items()},
        "overview": overview,
    }
    save_frames(entry, manifest, {str(at): part.rows for at, part in enumerate(contents.parts)})
