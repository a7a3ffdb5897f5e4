"""Which database a row is from. Strategus gives one a new id at each release, so names identify them."""

import re
from dataclasses import replace

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.columns import FILE, ROW
from surveillance_platform.inputs.ids import is_total
from surveillance_platform.inputs.issues import Issues, listed
from surveillance_platform.inputs.parts import Part
from surveillance_platform.inputs.periods import without_periods

_ID = pl.col("database_id")
_HASH = r"^-?\d{6,}$"


def with_databases(data: list[Part], parts: list[Part], issues: Issues) -> list[Part]:
    """Give each table of data a `database_id`, and that database's other name in `database_name`."""
    blank = pl.lit(None, pl.String)
    data = [part if part.has("database_id") else part.with_columns(database_id=blank) for part in data]
    names = _given(parts, "cdm_source_name")
    others = _given(parts, "database_name")
    # Other exports have ids that last, such as CCAE, and those stay.
    names |= {
        key: name
        for key, name in others.items()
        if key not in names and (re.match(_HASH, key) or [*others.values()].count(name) > 1)
    }
    names |= _names_of_files([part for part in data if part.kind in ("cm", "sccs")], names, issues)
    also = (
        pl.when(_ID.is_in(list(names)))
        .then(_ID)
        .otherwise(_ID.replace_strict(others, default=None) if others else blank)
    )
    return [part.with_columns(database_id=_ID.replace(names), database_name=also) for part in data]


def _given(parts: list[Part], column: str) -> dict[str, str]:
    tables = [part.rows for part in parts if part.has("database_id", column)]
    name = pl.col(column).cast(pl.String).str.strip_chars()
    pairs = {pair for rows in tables for pair in rows.select(_ID, name).unique().drop_nulls().rows()}
    return {key: name for key, name in sorted(pairs, reverse=True) if name not in ("", "NA")}


def _names_of_files(exports: list[Part], known: dict[str, str], issues: Issues) -> dict[str, str]:
    """With no names, exports such as `period_01/A.zip` and `period_02/A.zip` are of one database, A."""
    by_name: dict[str, set[tuple[int, str]]] = {}
    for part in exports:
        path = re.sub(r"\.(zip|sqlite|duckdb|db)\b|\w+Module(_\d+)?", "", without_periods(part.folder))
        name = " ".join(filter(None, (piece.strip("-_ .") for piece in path.split("/"))))
        looks = (
            part.rows.select("period_id", _ID)
            .unique()
            .filter(_ID.str.contains(_HASH), ~_ID.is_in(list(known)))
        )
        by_name.setdefault(name, set()).update(looks.rows())
    names: dict[str, str] = {}
    for name, own in by_name.items():
        periods, ids = ({look[at] for look in own} for at in (0, 1))
        if name and len(ids) > 1 and len(periods) == len(own):
            names |= dict.fromkeys(map(str, ids), name)
            first = next(part.label for part in exports if ids & {*part.rows["database_id"]})
            message = f"its database_id changes between periods, so files named {name} count as one database"
            issues.add("warning", first, None, message)
    return names


def without_pooled_results(data: list[Part], parts: list[Part], issues: Issues) -> list[Part]:
    """Drop totals and meta-analyses that come beside their databases, or patients count twice."""
    described = [p.rows.filter("is_meta_analysis") for p in parts if p.has("is_meta_analysis")]
    is_sum = (
        is_total(_ID) | _ID.is_in([key for rows in described for key in rows["database_id"]])
    ).fill_null(False)
    if all(part.rows.select(is_sum.all()).item() for part in data):
        return data
    for part in data:
        issues.per_file("info", part.rows.filter(is_sum), "skipped a row of all databases together")
    return [replace(part, rows=rows) for part in data if (rows := part.rows.filter(~is_sum)).height]


def check_recurrence(tables: list[pl.DataFrame], issues: Issues) -> None:
    """Detect a database whose id changes between periods.

    Pooling carries a database's last data forward, so its patients would be counted under both ids.
    """
    looks = pl.concat(
        rows.select(_ID, "period_id", FILE, ROW).unique(["database_id", "period_id"], keep="first")
        for rows in tables
    )
    spans = looks.drop_nulls().with_columns(look=pl.col("period_id").rank("dense")).sort("look", FILE, ROW)
    spans = spans.group_by(_ID, maintain_order=True).agg(
        pl.col(FILE).first(), first=pl.col("look").min(), last=pl.col("look").max()
    )
    ended = spans.filter((pl.col("last") + 1).is_in(spans["first"].implode()))
    started = spans.filter((pl.col("first") - 1).is_in(ended["last"].implode()))
    if started.is_empty():
        return
    way_out = "add a table of database_id and database_name, or Strategus's database_meta_data"
    ids = listed(spans["database_id"].to_list(), 4)
    if spans.select(((pl.col("first") == pl.col("last")) & _ID.str.contains(_HASH)).all()).item():
        raise InputError(
            f"{started[FILE][0]}: no database_id recurs in another period ({ids}), as with each new release "
            f"under Strategus, so pooling would count the same patients at every period; {way_out}"
        )
    message = (
        f"database {listed(ended['database_id'].to_list(), 4)} never recurs once "
        f"{listed(started['database_id'].to_list(), 4)} starts; if they are one, its patients are counted "
        f"twice: {way_out}"
    )
    issues.add("warning", started[FILE][0], None, message)
