"""What an evaluation was run on, so that a reader can be told when it is out of date."""

import json
from hashlib import sha256

import polars as pl

from surveillance_platform.study import Settings
from surveillance_platform.study.validation import stored_settings

_NO_BEARING = {"name", "description", "preset", "amendments", "schedule", "compute"}


def provenance(input_files: pl.DataFrame, settings: Settings) -> dict[str, str]:
    """The `input_hash` and `settings` of `evaluation_design`."""
    values = settings.model_dump(mode="json", exclude=_NO_BEARING)
    del values["model"]["sensitivity_ranks"]
    files = json.dumps(input_files.select("file", "sha256").sort("file").rows())
    return {"input_hash": sha256(files.encode()).hexdigest(), "settings": json.dumps(values, sort_keys=True)}


def changes_since(design: pl.DataFrame, input_files: pl.DataFrame, settings: Settings) -> list[str]:
    """What differs from the evaluation that `design` records: "the inbox", and sections of the settings."""
    now = provenance(input_files, settings)
    # Keys that its release lacked take their defaults, except that it never pooled with shared bias.
    stored = json.loads(design["settings"].item())
    unshared = {"shared_bias": False} if stored["model"]["databases"] == "pool" else {}
    earlier = stored_settings(stored | {"model": unshared | stored["model"]}, "evaluation_design")
    then, values = (json.loads(each["settings"]) for each in (provenance(input_files, earlier), now))
    inbox = ["the inbox"] if now["input_hash"] != design["input_hash"].item() else []
    return inbox + [f"[{section}]" for section in values if then[section] != values[section]]
