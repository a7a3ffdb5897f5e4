"""Caches of frames: the parse cache of a study's inbox, and the file format that the other caches share.

A cache file is a zip of Arrow frames and a JSON manifest. Its checksums are verified as it is read, so one
that is damaged, or was cut short by a kill, counts as absent and costs only the work of making it again.
"""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from surveillance_platform.hashes import code_hash, digest
from surveillance_platform.inputs.issues import Issue, Issues
from surveillance_platform.inputs.parts import Contents, Part
from surveillance_platform.study import Settings

_MANIFEST = "manifest.json"


def load_frames(path: Path, key: str) -> tuple[dict[str, Any], dict[str, pl.DataFrame]] | None:
    """The values and frames that were saved under this key. None if the file has another, or is not whole."""
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # damage can raise errors of many kinds
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["key"] == key:
            frames = {name: pl.read_ipc(io.BytesIO(archive.read(name))) for name in manifest["frames"]}
            return manifest["values"], frames
    return None


def save_frames(path: Path, key: str, values: Mapping[str, Any], frames: Mapping[str, pl.DataFrame]) -> None:
    """Write a cache file, if the folder allows it."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # so that a reader, or another writer, keeps a file of its own
        with zipfile.ZipFile(path, "x") as archive:
            # The manifest lists the frames, because no checksum covers the zip's own list of names.
            archive.writestr(_MANIFEST, json.dumps({"key": key, "values": values, "frames": list(frames)}))
            for name, frame in frames.items():
                archive.writestr(name, frame.write_ipc(None, compression="lz4").getbuffer())


@dataclass
class ParseCache:
    """Each parsed file, under a hash of its name and content, the settings that read it, and the code."""

    folder: Path
    settings: Settings
    in_use: set[Path] = field(default_factory=set)

    def contents(self, label: str, content_hash: str, parse: Callable[[], Contents]) -> Contents:
        reading = self.settings.input.model_dump(exclude={"cumulative", "period_format"}, exclude_unset=True)
        key = digest(code_hash(), pl.__version__, label, content_hash, reading)
        self.in_use.add(path := self.folder / f"{key}.parsed")
        if saved := load_frames(path, key):
            return _restored(*saved)
        contents = parse()
        save_frames(path, key, _described(contents), {str(n): p.rows for n, p in enumerate(contents.parts)})
        return contents

    def prune(self) -> None:
        """Keep only the entries of the files just read, so that the cache never outgrows the inbox."""
        with suppress(OSError):
            for entry in set(self.folder.iterdir()) - self.in_use:
                entry.unlink(missing_ok=True)


def _described(contents: Contents) -> dict[str, Any]:
    return {
        "parts": [(p.label, p.kind, p.holds, p.headings, p.unused, p.is_summary) for p in contents.parts],
        "exposures": sorted(contents.exposures),
        "issues": contents.issues.found,
        "seen": {name: sorted(values) for name, values in contents.seen.items()},
    }


def _restored(described: dict[str, Any], frames: dict[str, pl.DataFrame]) -> Contents:
    parts = [
        Part(label, kind, frames[str(number)], tuple(holds), headings, tuple(unused), summary)
        for number, (label, kind, holds, headings, unused, summary) in enumerate(described["parts"])
    ]
    issues = Issues([Issue(*issue) for issue in described["issues"]])
    seen = {name: set(values) for name, values in described["seen"].items()}
    return Contents(parts, issues, seen, set(described["exposures"]))
