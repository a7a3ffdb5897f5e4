"""EvidenceSynthesis's grids give the likelihoods of the same profiles in a table."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata
from polars.testing import assert_frame_equal

from surveillance_platform_tests.inputs.containers.test_containers import r_bytes
from surveillance_platform_tests.inputs.samples import GRID, joined, poisson, read, refusal

OBSERVED = {"fever": [9, 4], "wart": [3, 6]}


def grid(observed, names=str, index=None):
    columns = pd.Index([names(point) for point in GRID], dtype=object)
    rows = pd.Index(index, object) if index else pd.RangeIndex(1, len(observed) + 1)
    return pd.DataFrame([poisson(each, 5) for each in observed], rows, columns)


def as_table(databases):
    rows = [
        ("exposure", outcome, database, joined(GRID), joined(poisson(each, 5)))
        for outcome, observed in OBSERVED.items()
        for database, each in zip(databases, observed, strict=True)
    ]
    table = pl.DataFrame(rows, ["exposure_id", "outcome_id", "database_id", "point", "value"], orient="row")
    return read(table, pool=True).likelihoods


@pytest.mark.parametrize("names", [str, lambda point: f"X{point}".replace("-", ".")])
@pytest.mark.parametrize("index", [None, ["CCAE", "MDCD"]])
def test_a_list_by_outcome(inbox, names, index):
    content = r_bytes({outcome: grid(observed, names, index) for outcome, observed in OBSERVED.items()})
    assert_frame_equal(read(inbox({"a.rds": content}), pool=True).likelihoods, as_table(index or "12"))


def test_a_file_for_each_outcome(inbox):
    files = {f"{outcome}.rds": r_bytes(grid(observed)) for outcome, observed in OBSERVED.items()}
    assert_frame_equal(read(inbox(files), pool=True).likelihoods, as_table("12"))


def test_lists_by_outcome_and_database(inbox):
    lists = {outcome: {"A": grid([a]), "B": grid([b])} for outcome, (a, b) in OBSERVED.items()}
    assert_frame_equal(read(inbox({"a.rds": r_bytes(lists)}), pool=True).likelihoods, as_table("AB"))


def test_matrices(inbox):
    values = {name: grid(observed).to_numpy().T.ravel() for name, observed in OBSERVED.items()}
    tree = rdata.conversion.convert_python_to_r_data(values)
    sides = {"dim": np.array([2, len(GRID)]), "dimnames": [np.array(["A", "B"]), GRID.astype(str)]}
    for matrix in tree.object.value:
        matrix.attributes = rdata.conversion.ConverterFromPythonToR().convert_to_r_attributes(sides)
        matrix.info.attributes = True
    folder = inbox({"a.rds": rdata.unparser.unparse_data(tree)})
    assert_frame_equal(read(folder, pool=True).likelihoods, as_table("AB"))


def test_rows_with_no_names_must_match_in_number(inbox):
    content = r_bytes({"fever": grid([9, 4]), "wart": grid([3])})
    assert "give the databases as row names" in refusal(inbox({"a.rds": content}), pool=True)
