"""A database is counted once, whatever its id."""

import pandas as pd
import polars as pl
import pytest

from surveillance_platform_tests.inputs.containers.test_containers import r_bytes
from surveillance_platform_tests.inputs.ohdsi.test_ohdsi import cohort_method
from surveillance_platform_tests.inputs.samples import GRID, counts, issues, poisson, read, refusal, zip_bytes


def release(database_id, name=None):
    files = {
        file: table.with_columns(database_id=database_id) if "database_id" in table else table
        for file, table in cohort_method(6).items()
    }
    if name:
        files["database_meta_data.csv"] = (
            f"cdm_source_name,cdm_source_abbreviation,cdm_release_date,database_id\n{name},X,2021,{database_id}\n"
        )
    return zip_bytes(files)


def releases(name_of_file, is_named):
    return {
        name_of_file.format(period=period, name=name, id=key): release(key, is_named and f"Claims {name}")
        for period in (1, 2)
        for name in "AB"
        for key in [-1_000_000 * period - ord(name)]
    }


def looks(data):
    return data.likelihoods["period_id", "database_id"].unique().sort(pl.all()).rows()


def test_a_database_goes_by_its_name(inbox):
    folder = inbox(releases("period_{period}/{id}.zip", True))
    data = read(folder, pool=True)
    assert looks(data) == [(period, f"Claims {name}") for period in (1, 2) for name in "AB"]
    assert not issues(data, "warning")
    assert looks(read(folder, where={"database_id": "claims a"})) == [(1, "Claims A"), (2, "Claims A")]
    assert looks(read(folder, where={"database_id": -1_000_065})) == [(1, "Claims A")]


def test_with_no_name_it_goes_by_that_of_its_file(inbox):
    data = read(inbox(releases("{name}_period_{period}.zip", False)), pool=True)
    assert looks(data) == [(1, "A"), (1, "B"), (2, "A"), (2, "B")]
    assert "its database_id changes between periods" in issues(data, "warning")[0]


def test_ids_that_never_recur_are_not_pooled(inbox):
    assert "no database_id recurs" in refusal(inbox(releases("period_{period}/{id}.zip", False)), pool=True)
    renamed = [counts().with_columns(period_id=n, database_id=pl.lit(f"CCAE v{n}")) for n in (1, 2)]
    assert "its patients are counted twice" in issues(read(renamed, pool=True), "warning")[0]


def test_a_row_of_all_databases_is_not_another():
    frames = [
        counts().with_columns(database_id=pl.lit(name)) for name in ("A", "B", "Meta-analysis", "Total")
    ]
    assert looks(read(frames, pool=True)) == [(1, "A"), (1, "B")]


@pytest.mark.parametrize("name", ["likelihoodProfileLists.rds", "profiles.rds"])
def test_lists_by_outcome_and_then_database(inbox, name):
    profile = pd.DataFrame({"point": GRID, "value": poisson(3, 5)})
    lists = {outcome: {"CCAE": profile, "MDCD": profile} for outcome in ("5", "1005", "1018")}
    data = read(inbox({name: r_bytes(lists)}), pool=True)
    assert looks(data) == [(1, "CCAE"), (1, "MDCD")] and data.outcome_ids == {"5", "1005", "1018"}
