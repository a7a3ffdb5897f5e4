"""Small files that unpack to more than memory holds. A limit refuses each, in a process capped at 4 GB."""

import gzip
import io
import json
import resource
import struct
import subprocess
import sys
import zipfile
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata

from surveillance_platform.inputs import limits
from surveillance_platform_tests.inputs.containers.test_containers import r_bytes, statistical, to_pandas
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    as_rows,
    counts,
    issues,
    read,
    refusal,
    xlsx_bytes,
    zip_bytes,
)
from surveillance_platform_tests.small_study import surveil

CAP = 4 * 2**30
READER = """if True:
    import json, sys
    from surveillance_platform_tests.inputs.samples import refusal
    for path in sys.argv[1:]:
        print(json.dumps(refusal(path)), flush=True)
"""


def workbook(rows, text="x"):
    """With this XML as its rows, and `text` as its one shared string."""
    with zipfile.ZipFile(io.BytesIO(xlsx_bytes(Data=[["x"]]))) as plain:
        members = {name: plain.read(name).decode() for name in plain.namelist()}
    members["xl/worksheets/sheet1.xml"] = f"<worksheet><sheetData>{rows}</sheetData></worksheet>"
    members["xl/sharedStrings.xml"] = f"<sst><si><t>{text}</t></si></sst>"
    return zip_bytes(members)


def r_list(element, size):
    start = b"X\n" + struct.pack(">5i", 2, 0x40000, 0x20300, 19, size)
    return gzip.compress(start + element * size, compresslevel=1)


def write_bombs(folder):
    """For each file, the limit that must stop it."""
    rows = gzip.compress(b"a,b,1,1,1\n" * 10**6)
    cell = '<c t="s"><v>0</v></c>'
    bombs = {
        "rows.csv.gz": (gzip.compress(f"{COUNT_HEADER}\n".encode()) + rows * 200, limits.KEPT_CELLS),
        "text.xlsx": (workbook(f"<row>{cell * 5}</row>" * 40_000, "x" * 32_000), limits.TEXT_AT_ONCE),
        "unplaced.xlsx": (
            workbook(f"<row>{cell * 16_000}</row>" + f"<row>{cell}</row>" * 50_000),
            limits.SHEET_CELLS,
        ),
        "nulls.rds": (r_list(b"\0\0\0\xfe", 20 * 10**6), limits.R_OBJECTS),
    }
    for name, (content, _) in bombs.items():
        (folder / name).write_bytes(content)
    points = pl.zeros(60 * 10**6, pl.Int8, eager=True).implode()
    counts().head(1).select(pl.col("^.*_id$"), point=points, value=pl.lit([0.0])).write_parquet(
        folder / "list.parquet", statistics=False
    )
    long_id = pl.lit("x" * 10**6).cast(pl.Enum(["x" * 10**6]))
    repeated = counts().sample(50_000, with_replacement=True, seed=0).with_columns(outcome_id=long_id)
    repeated.write_parquet(folder / "id.parquet", statistics=False)
    (folder / "id.zip").write_bytes(zip_bytes({"id.parquet": (folder / "id.parquet").read_bytes()}))
    of_parquet = {"list.parquet": limits.ROW_GROUP} | dict.fromkeys(
        ("id.parquet", "id.zip"), limits.TEXT_AT_ONCE
    )
    return {name: limit for name, (_, limit) in bombs.items()} | of_parquet


def test_each_bomb_is_refused_by_name_under_the_cap(tmp_path):
    bombs = write_bombs(tmp_path)
    reader = subprocess.run(
        [sys.executable, "-c", READER, *(tmp_path / name for name in bombs)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
        capture_output=True,
        text=True,
    )
    assert reader.returncode == 0, reader.stdout + reader.stderr[-2000:]
    for (name, limit), line in zip(bombs.items(), reader.stdout.splitlines(), strict=True):
        assert json.loads(line).startswith(name) and f"limit on {limit.name}, {limit.most:,}" in line


def lower(monkeypatch, name, most):
    monkeypatch.setattr(limits, name, replace(getattr(limits, name), most=most))
    return getattr(limits, name).name


def objects_in(value):
    """In the tree that rdata parses."""
    if isinstance(value, rdata.parser.RObject):
        return 1 + sum(map(objects_in, (value.value, value.attributes, value.tag)))
    return sum(map(objects_in, value)) if isinstance(value, list | tuple) else 0


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("write", [rdata.write_rds, rdata.write_rda])
def test_r_objects_are_counted_as_rdata_would_make_them(inbox, monkeypatch, write, version):
    frame = to_pandas(counts().with_columns(pl.col("outcome_id").cast(str)))
    content = r_bytes(
        {"a": frame, "b": [None, np.arange(500.0), np.array([19, 10**7, 9])]}, write, format_version=version
    )
    made = objects_in(
        rdata.parser.parse_data(content, expand_altrep=False, extension=f".{write.__name__[-3:]}").object
    )
    lower(monkeypatch, "R_OBJECTS", made)
    assert read(inbox({"a": content})).likelihoods.height == 7
    assert lower(monkeypatch, "R_OBJECTS", made - 1) in refusal(inbox({"a": content}))


def test_a_long_label_that_is_stored_once_counts_at_every_use(inbox, monkeypatch):
    name, label = lower(monkeypatch, "TEXT_AT_ONCE", 500), "x" * 100
    factor = to_pandas(counts()).assign(exposure_id=pd.Categorical([label] * 7))
    labelled = statistical("dta", variable_value_labels={"exposure_id": {1: label}})
    for content in (r_bytes(factor), labelled(counts().with_columns(exposure_id=1))):
        assert name in refusal(inbox({"a": content}))


def test_a_workbook_whose_cells_give_no_place_is_read(inbox):
    rows = "".join(
        "<row>" + "".join(f'<c t="inlineStr"><is><t>{cell}</t></is></c>' for cell in row) + "</row>"
        for row in as_rows(counts())
    )
    assert read(inbox({"a.xlsx": workbook(rows)})).likelihoods.equals(read(counts()).likelihoods)


def test_a_generated_column_is_never_evaluated(tmp_path):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute(
            "CREATE TABLE t (exposure_id TEXT, outcome_id TEXT, observed INT, expected AS (observed / 2), "
            "spare AS (observed + 1)); INSERT INTO t VALUES ('a', 'b', 4)"
        )
    assert "a.duckdb/t: column 4 is generated" in refusal(tmp_path)
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute("ALTER TABLE t DROP expected; ALTER TABLE t ADD expected INT DEFAULT 3")
    data = read(tmp_path)
    assert data.likelihoods["expected"].item() == 3 and "is generated" in issues(data, "warning")[0]


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "a = " + "{a=" * 5000,
        "a" + ".a" * 5000 + " = 1",
        "name = " + "[" * 50 + "]" * 50,
    ],
    ids=["lists", "tables", "dotted key", "a known key"],
)
def test_settings_that_nest_too_deep_are_refused(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    for command in ("check", "run"):
        said = surveil(command, tmp_path, status=2).stderr
        assert "past the limit on nested lists and tables, 20 levels" in said and "Warning" not in said
