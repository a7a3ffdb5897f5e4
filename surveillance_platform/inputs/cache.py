"""Parsed files, kept so that an unchanged one is not parsed again.

An entry is one zip, named for the file's content, its name, the settings and the reader's own code. It
appears by an atomic rename and its checksums are verified, so a crash or damage only costs a parse.
"""

import hashlib
import io
import json
import time
import uuid
import zipfile
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import polars as pl

from surveillance_platform.inputs.issues import Issue, Issues
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.study import Settings
from surveillance_platform.version import VERSION

_MANIFEST = "manifest.json"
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

    def load(self, entry: Path) -> Contents | None:
        try:
            with zipfile.ZipFile(entry) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                frames = [archive.read(str(at)) for at in range(len(manifest["parts"]))]
        except Exception:  # absent or damaged in any way: the file is parsed again
            return None
        parts = [
            Part(label, kind, pl.read_ipc(io.BytesIO(frame)), tuple(holds), headings, tuple(unused), summary)
            for frame, (label, kind, holds, headings, unused, summary) in zip(
                frames, manifest["parts"], strict=True
            )
        ]
        issues = Issues([Issue(*issue) for issue in manifest["issues"]])
        seen = {name: set(values) for name, values in manifest["seen"].items()}
        return Contents(parts, issues, seen, set(manifest["exposures"]))

    def store(self, entry: Path, contents: Contents) -> None:
        """Save an entry if the folder allows it. Reading works as well without."""
        manifest = {
            "parts": [(p.label, p.kind, p.holds, p.headings, p.unused, p.is_summary) for p in contents.parts],
            "exposures": sorted(contents.exposures),
            "issues": contents.issues.found,
            "seen": {name: sorted(values) for name, values in contents.seen.items()},
        }
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with zipfile.ZipFile(draft, "w") as archive:
                archive.writestr(_MANIFEST, json.dumps(manifest))
                for at, part in enumerate(contents.parts):
                    archive.writestr(str(at), part.rows.write_ipc(None, compression="lz4").getbuffer())
            draft.replace(entry)
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def prune(self) -> None:
        """Keep only the entries of the files just read, so the cache never outgrows the inbox's kept rows."""
        with suppress(OSError):
            for entry in set(self.folder.glob("*.parsed")) - self.in_use:
                entry.unlink(missing_ok=True)
            for draft in self.folder.glob("*.draft"):
                if time.time() - draft.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    draft.unlink(missing_ok=True)
