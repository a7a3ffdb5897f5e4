"""Every container gives the same frame, and damage or excess gives our own error."""

import bz2
import gzip
import io
import lzma
import os
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from surveillance_platform.errors import InputError
from surveillance_platform.inputs import containers, limits
from surveillance_platform.tables.inputs import LIKELIHOODS
from surveillance_platform_tests.inputs.samples import (
    COUNT_HEADER,
    GRID,
    as_bytes,
    as_rows,
    counts,
    long,
    packed,
    poisson,
    read,
    refusal,
    xlsx_bytes,
    zip_bytes,
)


def parquet(frame):
    content = io.BytesIO()
    frame.write_parquet(content)
    return content.getvalue()


def to_pandas(frame):
    """With text as Python objects: where PyArrow is installed, pandas uses a type that rdata cannot write."""
    text = {name: object for name, dtype in frame.schema.items() if dtype == pl.String}
    return pd.DataFrame(frame.to_dict(as_series=False)).astype(text)


def r_bytes(value, write=rdata.write_rds, **options):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "saved", value, **{"compression": None, **options})
        return (Path(folder) / "saved").read_bytes()


def written(write):
    """A way to save a frame, from a function that needs a path."""

    def save(frame):
        with tempfile.TemporaryDirectory() as folder:
            write(frame, Path(folder) / "saved")
            return (Path(folder) / "saved").read_bytes()

    return save


@written
def sqlite(frame, path):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute("PRAGMA page_size = 512")
        to_pandas(frame).to_sql("results", connection, index=False)


@written
def duck(frame, path):
    frame.write_parquet(path.with_name("rows"))
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{path}' AS s (BLOCK_SIZE 16384); CREATE SCHEMA s.study")
        connection.execute(f"CREATE TABLE s.study.results AS FROM read_parquet('{path.with_name('rows')}')")


def statistical(package, **options):
    return written(lambda frame, path: getattr(pyreadstat, f"write_{package}")(frame, path, **options))


CONTAINERS = {
    "sqlite": sqlite,
    "sqlite.zip": lambda frame: zip_bytes({"results.sqlite": sqlite(frame)}),
    "duckdb": duck,
    "xpt": statistical("xport"),
    "dta": statistical("dta"),
    "sav": statistical("sav"),
    "zsav": statistical("sav", compress=True),
    "csv": as_bytes,
    "tsv.gz": lambda frame: gzip.compress(frame.write_csv(separator="\t").encode(), mtime=0),
    "csv.bz2": lambda frame: bz2.compress(as_bytes(frame)),
    "parquet": parquet,
    "xlsx": lambda frame: xlsx_bytes(One=as_rows(frame[:3]), Two=as_rows(frame[3:])),
    "rds": lambda frame: r_bytes(to_pandas(frame)),
    "rds.xz": lambda frame: lzma.compress(r_bytes([to_pandas(frame[:3]), to_pandas(frame[3:])]), preset=0),
    "ascii.rds": lambda frame: r_bytes(to_pandas(frame), file_format="ascii"),
    "RData": lambda frame: r_bytes(
        {"data": to_pandas(frame), "seed": 1}, rdata.write_rda, compression="gzip"
    ),
    "zip": lambda frame: zip_bytes(
        {"../a.csv": frame[:3], "/b.zip": zip_bytes({"c": parquet(frame[3:])}), "__MACOSX/._a.csv": b"\0\5"}
    ),
}


@cache
def saved(container, sample):
    return CONTAINERS[container](sample())


@pytest.mark.parametrize("sample", [counts, packed, long])
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_container_is_known_by_its_content(inbox, tmp_path, container, sample):
    folder = inbox({"data[1]*.csv": saved(container, sample)})
    # Workbooks and R's text format store sixteen digits.
    assert_frame_equal(read(folder).likelihoods, read(sample()).likelihoods, rel_tol=1e-15, abs_tol=0)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["data[1]*.csv"]


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("share", [0, 0.5, 0.98])
def test_a_truncated_file_is_refused_by_name(inbox, container, share):
    content = saved(container, packed)
    assert refusal(inbox({"cut.dat": content[: int(share * len(content))]})).startswith("cut.dat")


def test_what_cannot_be_read_is_named(inbox):
    assert "save it as plain .xlsx" in refusal(inbox({"a.xls": b"\xd0\xcf\x11\xe0" + bytes(99)}))
    assert "a.sas7bdat holds no table" in refusal(inbox({"a.sas7bdat": bytes(99)}))
    folder = inbox({"a.csv": counts()})
    (folder / "link.csv").symlink_to(folder / "gone.csv")
    assert "link.csv cannot be read" in refusal(folder)
    (folder / "link.csv").unlink()
    os.mkfifo(folder / "pipe.csv")
    assert "pipe.csv is not an ordinary file" in refusal(folder)


def test_a_sas_data_set(inbox):
    """No Python package writes one, so ReadStat's command converted this from a Stata file of `counts()`."""
    content = lzma.decompress(Path(__file__).with_name("counts.sas7bdat.xz").read_bytes())
    assert_frame_equal(read(inbox({"a": content})).likelihoods, read(counts()).likelihoods)
    assert refusal(inbox({"a": content[:-4000]})).startswith("a ")


def test_an_spss_portable_file(inbox):
    short = counts().rename({"exposure_id": "vaccine", "outcome_id": "event", "period_id": "month"})
    assert_frame_equal(read(inbox({"a": statistical("por")(short)})).likelihoods, read(counts()).likelihoods)


def test_stata_floats_keep_the_digits_that_were_typed(inbox):
    frame = to_pandas(counts()[:1].with_columns(outcome_id=250.1, expected=10.2))
    content = io.BytesIO()
    frame.astype({"outcome_id": "float32", "expected": "float32"}).to_stata(content, write_index=False)
    assert read(inbox({"a": content.getvalue()})).likelihoods["outcome_id", "expected"].rows() == [
        ("250.1", 10.2)
    ]


def test_sas_names_of_eight_characters(inbox):
    names = dict(
        zip(counts().columns, ["EXPOSURE", "OUTCOME_", "PERIOD_I", "OBSERVED", "EXPECTED"], strict=True)
    )
    content = statistical("xport", file_format_version=5)(counts().rename(names))
    assert_frame_equal(read(inbox({"a.xpt": content})).likelihoods, read(counts()).likelihoods)


def test_stata_months_and_labelled_values(inbox):
    save = statistical(
        "dta", variable_format={"period_id": "%tm"}, variable_value_labels={"exposure_id": {1: "Flu"}}
    )
    data = read(inbox({"a.dta": save(counts().with_columns(exposure_id=1, period_id=734))}))
    assert data.periods["label"].item() == "2021-03" and data.exposure_ids == {"Flu"}


def test_a_missing_value_of_spss_is_no_count(inbox):
    data = read(inbox({"a.sav": statistical("sav", missing_ranges={"observed": [1530]})(counts())}))
    assert data.likelihoods["outcome_id"].to_list() == list("123567")


@pytest.mark.parametrize("container", ["xpt", "dta", "sav", "zsav"])
def test_blocks_of_rows_join_up(inbox, monkeypatch, container):
    monkeypatch.setattr(containers.statistical, "_BLOCK_BYTES", 5 * 48 * 56)
    assert_frame_equal(read(inbox({"a": saved(container, long)})).likelihoods, read(long()).likelihoods)


def test_a_view_is_not_run_and_an_open_database_is_not_read(inbox):
    folder = inbox({"a.db": sqlite(counts())})
    with closing(sqlite3.connect(folder / "a.db")) as connection:
        connection.execute("CREATE VIEW again AS SELECT * FROM results")
        assert read(folder).issues["file", "severity"].rows() == [("a.db/again", "warning")]
        connection.executescript("PRAGMA journal_mode = WAL; DELETE FROM results")
        assert "has changes that are still in a.db-wal" in refusal(folder / "a.db")
    assert "unpack it" in refusal(inbox({"a.zip": zip_bytes({"a.duckdb": saved("duckdb", counts)})}))


def test_r_factors_and_missing_integers(inbox):
    frame = to_pandas(counts()).astype({"observed": "Int32"})
    frame["outcome_id"] = pd.Categorical(list("gfedcba"))
    frame.loc[0, "observed"] = pd.NA
    rows = read(inbox({"a.rds": r_bytes(frame)})).likelihoods["outcome_id", "observed"].rows()
    assert rows == [("a", 40), ("b", 9), ("c", 21), ("d", 1530), ("e", 7), ("f", 0)]


def test_r_integer64_ids_are_exact(inbox):
    frame = to_pandas(counts().head(1))
    frame["exposure_id"] = np.array([2**60 + 1]).view(np.float64)
    tree = rdata.conversion.convert_python_to_r_data(frame)
    converter = rdata.conversion.ConverterFromPythonToR()
    column = tree.object.value[0]
    column.attributes = converter.convert_to_r_attributes({"class": "integer64"})
    column.info.attributes = column.info.object = True
    folder = inbox({"a.rds": rdata.unparser.unparse_data(tree)})
    assert read(folder).likelihoods["exposure_id"].item() == str(2**60 + 1)


def test_r_strings_each_have_their_own_encoding(inbox):
    names = to_pandas(pl.DataFrame({"outcome_id": [1, 2], "outcome_name": ["Sjögren", "Barré"]}))
    tree = rdata.conversion.convert_python_to_r_data(names)
    second = tree.object.value[1].value[1]
    second.value, second.info.gp = "Barré".encode("latin-1"), rdata.parser.CharFlags.LATIN1
    data = read(inbox({"a.rds": rdata.unparser.unparse_data(tree)}))
    assert data.outcome_names.rows() == [("1", "Sjögren"), ("2", "Barré")]


def profile(observed):
    return pd.DataFrame({"point": GRID, "value": poisson(observed, 5)})


def test_evidence_synthesis_lists(inbox):
    controls = r_bytes([[profile(3)], [profile(4), None, profile(5)]])
    folder = inbox({"nc.rds": controls, "ooi.rds": r_bytes({"2": {"fever": profile(9)}})})
    assert 'controls_file = "nc.rds"' in refusal(folder)
    assert "the lists are in nc.rds, ooi.rds" in refusal(folder, controls_file="other.rds")
    data = read(folder, controls_file="nc.rds", exposure_id="flu")
    assert data.likelihoods["period_id", "outcome_id"].rows() == [
        (1, "nc_1"),
        (2, "fever"),
        (2, "nc_1"),
        (2, "nc_3"),
    ]
    assert data.likelihoods["value"][3].to_list() == poisson(5, 5).tolist()
    assert data.roles.filter(role="outcome_of_interest")["exposure_id", "outcome_id"].rows() == [
        ("flu", "fever")
    ]
    assert "outcome nc_2, period 2" in data.issues.filter(severity="left_out")["message"].item()


@pytest.mark.parametrize(
    ("limit", "most", "container", "sample"),
    [
        ("FILE_SIZE", 100, "csv", counts),
        ("UNZIPPED_SIZE", 100, "zip", counts),
        ("UNZIPPED_SIZE", 100, "tsv.gz", counts),
        ("LOADED_SIZE", 100, "RData", counts),
        ("LOADED_SIZE", 100, "xlsx", counts),
        ("KEPT_SIZE", 100, "parquet", counts),
        ("LOADED_SIZE", 100, "sqlite.zip", counts),
        *(("KEPT_SIZE", 100, container, counts) for container in ("sqlite", "duckdb", "xpt", "dta", "sav")),
        *(("COLUMNS", 4, container, counts) for container in ("sqlite", "duckdb", "sav")),
        ("PROFILE_POINTS", 23, "csv", packed),
        ("PROFILE_POINTS", 23, "csv", long),
        ("PAIRS", 6, "csv", counts),
        ("COLUMNS", 4, "csv", counts),
        ("ZIP_MEMBERS", 2, "zip", counts),
        ("NESTING", 1, "zip", counts),
    ],
)
def test_a_limit_is_named(inbox, monkeypatch, limit, most, container, sample):
    lowered = replace(getattr(limits, limit), most=most)
    monkeypatch.setattr(limits, limit, lowered)
    message = refusal(inbox({"big": saved(container, sample)}))
    assert "big" in message and f"past the limit on {lowered.name}, {most} {lowered.unit}" in message


def test_real_limits_refuse_without_reading_everything(inbox):
    folder = inbox({"a.csv": b""})
    os.truncate(folder / "a.csv", limits.FILE_SIZE.most + 1)
    assert "limit on file size" in refusal(folder)
    (folder / "a.csv").write_bytes(gzip.compress(b"1" * 10**6) * 5000)
    assert "limit on line length" in refusal(folder)
    stray = [*as_rows(counts()), *[[]] * 100_000, [None] * 10_000 + ["stray"]]
    assert "limit on the extent of a sheet" in refusal(inbox({"a.xlsx": xlsx_bytes(Data=stray)}))


def assert_result_or_own_error(content):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "any").write_bytes(content)
        try:
            rows = read(folder).likelihoods
        except InputError as error:
            assert "any" in str(error)
            return
    assert rows.schema == LIKELIHOODS.schema
    assert not rows["period_id", "exposure_id", "outcome_id"].is_duplicated().any()
    assert (rows["observed"] >= 0).all() and (rows["expected"] > 0).all() and (rows["se_log_rr"] > 0).all()
    for points, values in rows["point", "value"].drop_nulls().rows():
        assert len(points) == len(values) >= 3 and np.isfinite(values).all() and (np.diff(points) > 0).all()


STARTS = [b"", b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"RDX3\nX\n", COUNT_HEADER.encode() + b"\n"]


@settings(max_examples=150)
@given(st.sampled_from(STARTS), st.binary(max_size=200))
def test_any_bytes(start, rest):
    assert_result_or_own_error(start + rest)


@settings(max_examples=250)
@given(
    st.sampled_from(sorted(CONTAINERS)),
    st.sampled_from([counts, packed]),
    st.lists(
        st.tuples(st.integers(0, 2**20), st.integers(0, 2), st.binary(max_size=2)), min_size=1, max_size=3
    ),
)
def test_any_damage(container, sample, edits):
    content = bytearray(saved(container, sample))
    for at, length, new in edits:
        content[at % len(content) : at % len(content) + length] = new
    assert_result_or_own_error(bytes(content))


CELLS = [
    "",
    "NA",
    "0",
    "1",
    "2",
    "3",
    "-5",
    "<5",
    "1,5",
    "1.234",
    "1e308",
    "-inf",
    "x",
    "{0}",
    '"',
    "1;2",
    ";",
]
CELLS += ["-1;0;1", "0;-1;-3", "1;1;1", "1e300;0;-1e300", "1e-320;0;1", "NA;1;2", "Total", "outcome_id"]
MEASURES = [
    "observed expected",
    "observed person_time comparator_observed comparator_person_time",
    "log_rr se_log_rr",
    "point value",
    "point value gradient",
    "observed expected point value outcome_name",
]


@settings(max_examples=300)
@given(
    st.data(),
    st.sampled_from(["exposure_id", "exposure_ids"]),
    st.sampled_from(MEASURES),
    st.sampled_from(",;"),
)
def test_any_cells(data, exposure, measures, separator):
    usual_ids, cells = st.sampled_from(["1", "2"] * 40 + CELLS), st.sampled_from(CELLS[2:6] * 4 + CELLS)
    row = st.tuples(*[usual_ids] * 3, *[cells] * len(measures.split()))
    header = [exposure, "outcome_id", "period_id", *measures.split()]
    frame = pl.DataFrame(
        data.draw(st.lists(row, max_size=6)), schema=dict.fromkeys(header, str), orient="row"
    )
    assert_result_or_own_error(frame.write_csv(separator=separator).encode())
