"""`reviews.jsonl`: people's decisions, one JSON object to a line. Nothing can compute them again.

A writer copies the file, adds its line and renames the copy, under a lock. So a reader needs no lock, and a
kill leaves the file with or without the whole line.
"""

import codecs
import json
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any

import polars as pl
from filelock import FileLock

from surveillance_platform.errors import InputError
from surveillance_platform.store.files import replacing
from surveillance_platform.study import Study
from surveillance_platform.tables.findings import SIGNAL_REVIEWS, STATUSES

_COLUMNS = {column.name: column.dtype for column in SIGNAL_REVIEWS.values}
_REQUIRED = ("exposure_id", "outcome_id", "status", "note", "reviewer", "recorded_at", "period_id")
_KINDS: dict[Any, tuple[tuple[type, ...], str]] = {
    pl.Int64: ((int,), "a whole number"),
    pl.Float64: ((int, float), "a number"),
}


def read_decisions(study: Study, published: pl.DataFrame) -> pl.DataFrame:
    """The table `signal_reviews`. What has been `published` stands in for a file that is lost."""
    try:
        content = study.reviews.read_bytes()
    except FileNotFoundError:
        return published
    except OSError as error:
        raise InputError(f"{study.reviews} cannot be read: {error.strerror}") from None
    rows = []
    for number, line in enumerate(content.removeprefix(codecs.BOM_UTF8).splitlines(), 1):
        try:
            rows += [_parse(line)] if line.strip() else []
        except ValueError as error:
            raise InputError(
                f"{study.reviews}, line {number}: {error}. Mend the line, or restore the file from a backup."
            ) from None
    decisions = SIGNAL_REVIEWS.conform(pl.DataFrame(rows, _COLUMNS).with_row_index("review_id", 1))
    # The order gives a pair its status, and the evidence says when it returns, so both must be as they were.
    if len(lost := published.join(decisions, on=decisions.columns, how="anti", nulls_equal=True)):
        raise InputError(
            f"{study.reviews} no longer has decision {min(lost['review_id'])} of the table signal_reviews as "
            "it was recorded, and in its place. Decisions are only ever added: restore the file from a "
            "backup, or move it away, and the next run writes it again from that table."
        )
    return decisions


def add_decision(
    study: Study,
    published: pl.DataFrame,
    decision: Mapping[str, Any],
    is_among: Callable[[pl.DataFrame], bool] = lambda decisions: False,
) -> bool:
    """False if it `is_among` those there. It is timed under the lock, so that lines are in order of time."""
    restore_decisions(study, published)
    with _lock(study):
        if is_among(read_decisions(study, published)):
            return False
        earlier = study.reviews.read_bytes() if study.reviews.exists() else b""
        ending = b"" if earlier[-1:] in b"\r\n" else b"\n"
        _write(study, earlier + ending + _line({**decision, "recorded_at": datetime.now(UTC)}))
    return True


def restore_decisions(study: Study, published: pl.DataFrame) -> None:
    """Write the file again from what was published, if it is lost."""
    if len(published) and not study.reviews.exists():
        with _lock(study):
            if not study.reviews.exists():
                _write(study, b"".join(map(_line, published.to_dicts())))


def _lock(study: Study) -> FileLock:
    return FileLock(study.private / "reviews.lock")


def _write(study: Study, content: bytes) -> None:
    with replacing(study.reviews.resolve(), like=study.private / "warehouse.duckdb") as partial:
        partial.write_bytes(content)


def _line(decision: Mapping[str, Any]) -> bytes:
    values = {name: decision[name] for name in _COLUMNS}
    values |= {name: None for name, v in values.items() if isinstance(v, float) and not math.isfinite(v)}
    values["recorded_at"] = values["recorded_at"].replace(tzinfo=UTC).isoformat()
    return f"{json.dumps(values, ensure_ascii=False)}\n".encode()


def _parse(line: bytes) -> dict[str, Any]:
    try:
        values = json.loads(line.decode(), object_pairs_hook=_without_repeats)
        json.dumps(values, ensure_ascii=False).encode()  # which half of a surrogate pair cannot be
    except UnicodeError:
        raise ValueError("it is not UTF-8 text") from None
    except (json.JSONDecodeError, RecursionError):
        values = None
    if not isinstance(values, dict):
        raise ValueError("it is not one whole JSON object")
    if unknown := values.keys() - _COLUMNS:
        raise ValueError(f"a decision has no {min(unknown)!r}")
    for name, dtype in _COLUMNS.items():
        value, (types, kind) = values.setdefault(name, None), _KINDS.get(type(dtype), ((str,), "text"))
        if value is None and name in _REQUIRED:
            raise ValueError(f"{name} is missing")
        is_absurd = isinstance(value, int | float) and not abs(value) < (
            2**63 if type(value) is int else math.inf
        )
        if value is not None and (type(value) not in types or is_absurd):
            raise ValueError(f"{name} must be {kind}")
    if values["status"] not in STATUSES:
        raise ValueError(f"status must be one of {', '.join(STATUSES)}")
    return values | {"recorded_at": _utc(values["recorded_at"])}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(values := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return values


def _utc(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
        return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
    except (ValueError, OverflowError):
        raise ValueError("recorded_at must be a time such as 2026-03-01T09:30:00+00:00") from None
