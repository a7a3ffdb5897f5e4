"""Named frames and a JSON manifest in one zip, for results that can be worked out again.

A zip appears by an atomic rename and its checksums are verified, so a crash or damage only costs that work.
"""

import io
import json
import uuid
import zipfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import polars as pl

DRAFT = ".draft"
_MANIFEST = "manifest.json"


def load_frames(
    path: Path, names: Iterable[str] | None = None
) -> tuple[dict[str, Any], dict[str, pl.DataFrame]] | None:
    """The manifest and these frames, or all. None if the zip is absent, or what is read of it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            wanted = manifest["frames"] if names is None else names
            frames = {name: pl.read_ipc(io.BytesIO(archive.read(name))) for name in wanted}
    except Exception:
        return None
    return manifest["values"], frames


def save_frames(path: Path, manifest: Mapping[str, Any], frames: Mapping[str, pl.DataFrame]) -> bool:
    """False if the folder does not allow it."""
    draft = path.with_name(uuid.uuid4().hex + DRAFT)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with zipfile.ZipFile(draft, "w") as archive:
            # No checksum covers the zip's own list of names.
            archive.writestr(_MANIFEST, json.dumps({"values": manifest, "frames": list(frames)}))
            for name, frame in frames.items():
                archive.writestr(name, frame.write_ipc(None, compression="lz4").getbuffer())
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        return False
    return True
