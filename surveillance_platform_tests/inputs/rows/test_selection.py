"""Several analyses or databases, and the `where` that chooses among them."""

import tomllib

import polars as pl
import pytest

from surveillance_platform.inputs.containers import delimited
from surveillance_platform.inputs.rows import extraction
from surveillance_platform_tests.inputs.samples import counts, issues, long, read, refusal


def analyses(sample=counts):
    designs = [("SCCS", 3), ("Historical", 2), ("Historical", 10)]
    return pl.concat(sample().with_columns(method=pl.lit(m), analysisId=a) for m, a in designs)


def databases():
    return pl.concat(counts().with_columns(database_id=pl.lit(name)) for name in ("CCAE", "MDCD"))


@pytest.mark.parametrize("sample", [counts, long])
def test_the_error_shows_a_where_line_that_works(inbox, sample):
    folder = inbox({"a.csv": analyses(sample)})
    message = refusal(folder)
    assert "method takes the values Historical, SCCS" in message
    assert "analysis_id takes the values 2, 3, 10" in message
    suggested = tomllib.loads(message.splitlines()[-1])
    assert suggested == {"where": {"method": "Historical", "analysis_id": 2}}
    assert read(folder, **suggested).likelihoods.equals(read(sample()).likelihoods)


def test_a_large_file_is_refused_before_its_end(inbox, monkeypatch):
    monkeypatch.setattr(extraction, "_LOOK_FOR_RIVALS", 400)
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 400)
    text = pl.concat([analyses()] * 5).write_csv() + "never reached,\n"
    assert "more than one likelihood" in refusal(inbox({"a.csv": text}))


def test_where_takes_any_column_spelling_and_a_list():
    frame = analyses().with_columns(pl.lit("18-64").alias("Age group"))
    where = {
        "Analysis ID": "3.0",
        "method": "sccs",
        "age_group": "18-64",
        "outcome_id": [2, 7],
        "period_id": 1,
    }
    data = read(frame, where=where)
    assert data.likelihoods["outcome_id"].to_list() == ["2", "7"]
    assert issues(data, "info") == ["the frame:None `where` keeps 2 of its 21 rows"]


def test_rows_that_where_drops_are_not_judged(inbox):
    folder = inbox({"a.csv": analyses().write_csv() + "1,1,1,many,1,SCCS,4\n"})
    assert read(folder, where={"analysis_id": 3}).likelihoods.height == 7


def test_a_wrong_where_is_refused():
    assert "The input has method Historical, SCCS" in refusal(analyses(), where={"method": "Cohort"})
    assert "where names metod, but no table" in refusal(analyses(), where={"metod": "SCCS"})
    assert "an empty list" in refusal(analyses(), where={"method": []})


def test_a_table_that_where_cannot_filter_is_kept_with_a_warning():
    data = read([analyses(), counts().with_columns(period_id=2)], where={"analysis_id": 3})
    assert data.likelihoods.height == 14 and "cannot filter it by analysis_id" in issues(data, "warning")[0]


def test_databases_are_pooled_only_on_request():
    assert 'databases = "pool"' in refusal(databases())
    assert read(databases(), pool=True).likelihoods["database_id"].to_list() == ["CCAE"] * 7 + ["MDCD"] * 7
    assert "database_id is missing" in refusal([databases(), counts()], pool=True)


def test_an_exposure_drawn_from_two_databases_is_warned_of():
    (warning,) = issues(read(databases()[4:11]), "warning")
    assert "exposure 21184 mixes rows of database_id CCAE, MDCD" in warning
