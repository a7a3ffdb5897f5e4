"""`reviews.jsonl`: people's decisions, one JSON object to a line. Nothing can compute them again.

A writer copies the file, adds its line and renames the copy, under a lock. So a reader needs no lock, and a
kill leaves the file with or without the whole line.
"""

import codecs
import json
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

import polars as pl
from filelock import FileLock
from pydantic import AfterValidator, ConfigDict, Field, FiniteFloat, ValidationError, create_model

from surveillance_platform.errors import InputError
from surveillance_platform.store.files import replacing
from surveillance_platform.study import Study
from surveillance_platform.tables.findings import SIGNAL_REVIEWS, STATUSES

_COLUMNS = {column.name: column.dtype for column in SIGNAL_REVIEWS.values}
_TYPES: dict[Any, Any] = {pl.Int64: Annotated[int, Field(ge=-(2**63), lt=2**63)], pl.Float64: FiniteFloat}


def _in_utc(time: datetime) -> datetime:
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


_FIELDS: dict[str, Any] = {
    name: (_TYPES.get(type(dtype), str) | None, None) for name, dtype in _COLUMNS.items()
}
_FIELDS |= dict.fromkeys(("exposure_id", "outcome_id", "note", "reviewer"), str) | {
    "period_id": _TYPES[pl.Int64],
    "status": Literal[*STATUSES],
    "recorded_at": Annotated[datetime, AfterValidator(_in_utc)],
}
_Line = create_model("Line", __config__=ConfigDict(strict=True, extra="forbid", defer_build=True), **_FIELDS)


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
        except (ValueError, OverflowError) as error:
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
        values = _Line.model_validate_json(line).model_dump()
    except ValidationError as error:
        first = error.errors()[0]
        raise ValueError(": ".join([*map(str, first["loc"]), first["msg"]])) from None
    keys = [key for key, _ in json.loads(line, object_pairs_hook=list)]
    if len(set(keys)) < len(keys):  # Pydantic would take the last
        raise ValueError("a key is given twice")
    return values
