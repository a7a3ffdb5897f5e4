"""A step of the work: what it reads, what it writes, and the tasks that do it."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from hashlib import sha256
from typing import Any

import polars as pl
from pydantic import BaseModel

from surveillance_platform.analysis.compute import code_hash
from surveillance_platform.refresh.plan import Plan
from surveillance_platform.store import Catalog
from surveillance_platform.study import Settings
from surveillance_platform.tables import Table
from surveillance_platform.version import VERSION

Frames = Mapping[str, pl.DataFrame]
Finished = tuple[Mapping[str, Any], dict[str, Any]]
"""A task's frames, and its row of `fits`."""


@dataclass(frozen=True)
class Computed:
    """A task's frames by table name, and sentences on anything that it had to change.

    Over all periods, a table whose key starts with the period may be given as a `Tail`.
    """

    frames: Mapping[str, Any]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task:
    """One computation, `function(frames, *arguments)`, where `frames` holds the tables its step reads.

    A period's step that reads no table is given the plan's `rows`. Over all periods `frames` is a `Stored`,
    which also has the step's own tables.

    It is run again only when its `fingerprint` changes. `writes` narrows the step's tables to the task's
    own. In a table that several tasks write to, its rows are those with the column values in `part`.
    """

    name: str
    fingerprint: str
    function: Callable[..., Computed]
    arguments: tuple[Any, ...] = ()
    writes: tuple[Table, ...] | None = None
    part: Mapping[str, str | int | None] = field(default_factory=dict)

    def writes_to(self, table: Table) -> bool:
        return self.writes is None or table in self.writes

    def run(self, frames: Frames, settings: Settings) -> Finished:
        start = time.perf_counter()
        computed = self.function(frames, *self.arguments)
        return computed.frames, {
            "computation": self.name,
            "input_hash": self.fingerprint,
            "settings": settings.model_dump_json(),
            "seed": settings.sampler.seed,
            "version": VERSION,
            "computed_at": datetime.now(UTC).replace(tzinfo=None).isoformat(timespec="microseconds"),
            "seconds": time.perf_counter() - start,
            "notes": "\n".join(computed.notes) or None,
        }


@dataclass(frozen=True)
class Step:
    """Tables that are computed together."""

    reads: tuple[Table, ...]
    writes: tuple[Table, ...]
    tasks: Callable[..., list[Task]]
    """Given a `PeriodPlan` if the tables are partitioned, and otherwise an `Overview`."""
    recorded: bool
    """Whether its computations enter `fits`."""

    @property
    def partitioned(self) -> bool:
        return self.writes[0].partitioned


@dataclass(frozen=True)
class Overview:
    """What a step over all periods knows before it runs. `say` takes a line of progress."""

    plan: Plan
    catalog: Catalog
    stale_periods: list[int]
    decisions: pl.DataFrame
    say: Callable[[str], None]

    def versions(self, *tables: Table) -> str:
        return versions(self.catalog, *tables)


def versions(catalog: Catalog, *tables: Table) -> str:
    """A hash of the fingerprints of all that is stored in these tables."""
    names = {table.name for table in tables}
    return digest({str(key): stored for key, stored in catalog.items() if key[0] in names})


def given(frames: Frames, ready: Frames) -> Computed:
    """The function of a task whose rows are in the plan already."""
    return Computed(ready)


def digest(*parts: Any) -> str:
    """A hash of JSON values and sections of the settings."""
    text = json.dumps(parts, sort_keys=True, default=partial(BaseModel.model_dump, mode="json"))
    return sha256(text.encode()).hexdigest()


def fingerprint(*parts: Any) -> str:
    """For a quick task: a hash of its inputs and of all the package's code."""
    return digest(code_hash(), *parts)
