"""Files as OHDSI's packages write them, against their own estimates."""

import sqlite3
import zipfile
from contextlib import closing

import polars as pl
import pytest

from surveillance_platform.analysis.fits.estimates import estimate_pairs
from surveillance_platform_tests.inputs.samples import issues, read, refusal

STRATEGUS = "strategus_es_results.sqlite"
KEY = ["database_id", "exposure_id", "outcome_id"]
# OHDSI derives its standard error from the profile interval, so the interval is what is compared.
OWN = "log_rr, ci_95_lb, ci_95_ub"
RESULTS = {
    "CohortMethod": f"SELECT database_id, target_id, outcome_id, {OWN} FROM cm_result",
    "SelfControlledCaseSeries": f"""
        SELECT database_id, sccs_covariate.era_id, outcome_id, {OWN} FROM sccs_result
        JOIN sccs_exposures_outcome_set USING (exposures_outcome_set_id)
        JOIN sccs_covariate USING (analysis_id, exposures_outcome_set_id, covariate_id, database_id)
        JOIN (SELECT * FROM sccs_covariate_analysis WHERE variable_of_interest)
            USING (analysis_id, covariate_analysis_id)
    """,
}


@pytest.fixture
def exports(reference_data):
    return reference_data / "data/ohdsi-exports"


def own_estimates(content, method):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.deserialize(content)
        rows = connection.execute(
            f"{RESULTS[method]} WHERE analysis_id = 1 AND log_rr IS NOT NULL"
        ).fetchall()
    ids = [[str(cell).removesuffix(".0") for cell in row[:3]] + list(row[3:]) for row in rows]
    return pl.DataFrame(ids, [*KEY, "own", "lower", "upper"], orient="row")


@pytest.mark.parametrize("analysis", [1, 4])
def test_cohort_method(exports, analysis):
    path = exports / "cm_Results_Eunomia.zip"
    with zipfile.ZipFile(path) as archive:
        own = pl.read_csv(archive.read("cm_result.csv"), null_values="NA").drop_nulls("log_rr")
    data = read(path, where={"analysis_id": analysis})
    found = estimate_pairs(data.likelihoods).filter(outcome_id="3")
    ours = found.select("log_rr", "se_log_rr", pl.col("log_rr_lower", "log_rr_upper").exp()).row(0)
    theirs = own.filter(analysis_id=analysis)["log_rr", "se_log_rr", "ci_95_lb", "ci_95_ub"].row(0)
    assert ours == pytest.approx(theirs, abs=0.005)
    assert data.roles["outcome_id", "role"].rows() == [
        ("3", "outcome_of_interest"),
        ("4", "negative_control"),
    ]


def test_case_series(exports):
    data = read(exports / "sccs_Results_Eunomia.zip")
    assert data.comparisons["analysis_id"].item() == "2"  # analysis 1 failed its diagnostics
    found = estimate_pairs(data.likelihoods).row(0, named=True)
    assert found["log_rr"] is None and found["beyond_grid"] == pytest.approx(2.302585)


@pytest.mark.parametrize(
    ("name", "method"),
    [*(("org_results.sqlite.zip", method) for method in RESULTS), (STRATEGUS, "CohortMethod")],
)
def test_results_databases(exports, name, method):
    data = read(exports / name, pool=True, where={"analysis_id": 1, "method": method})
    if name.endswith(".zip"):
        with zipfile.ZipFile(exports / name) as archive:
            own = own_estimates(archive.read("results.sqlite"), method)
        own = own.with_columns(database_id=pl.lit("Synthea synthetic health database"))
    else:
        own = own_estimates((exports / name).read_bytes(), method)
    both = estimate_pairs(data.likelihoods).join(own, on=KEY)
    beyond, within = (both.filter((pl.col("own").abs() > 2.3026) == side) for side in (True, False))
    assert within.height and beyond["beyond_grid"].null_count() == 0
    assert (within["log_rr"].fill_null(9) - within["own"]).abs().max() < 0.005
    for end in ("lower", "upper"):  # beyond the grid, some of the export's own fits have diverged
        on_grid = within.filter(pl.col(end).is_between(0.1, 10))
        assert (on_grid[f"log_rr_{end}"].fill_null(9) - on_grid[end].log()).abs().max() < 0.005


def test_an_export_whose_estimates_contradict_its_profiles(exports):
    """In this file, `sccs_result` has fewer events than the gradients of the same pairs' profiles imply."""
    data = read(
        exports / STRATEGUS, pool=True, where={"analysis_id": 1, "method": "SelfControlledCaseSeries"}
    )
    assert [text for text in issues(data, "warning") if "sccs_result" in text and "far from the peak" in text]
    points = data.likelihoods.select(*KEY, "point", "gradient").explode("point", "gradient")
    peaks = points.filter(pl.col("gradient").abs() < 1e-6, pl.col("point").abs() < 2.3)
    both = estimate_pairs(data.likelihoods).join(peaks, on=KEY)
    assert both.height > 100 and (both["log_rr"].fill_null(9) - both["point"]).abs().max() < 1e-4


def test_lists_by_database_equal_their_csv(exports, reference_data):
    lists = read(exports / "likelihoodProfileLists.rda", pool=True).likelihoods
    table = read(reference_data / "data/multi-database", pool=True).likelihoods
    assert lists["database_id", "outcome_id"].equals(table["database_id", "outcome_id"])
    assert (lists["value"].explode() - table["value"].explode()).abs().max() < 1e-3


def test_the_tables_of_empirical_calibration(exports):
    graham = read(exports / "grahamReplication.rda")
    assert graham.likelihoods.height == 125 and graham.roles.filter(role="negative_control").height == 49
    assert graham.roles.filter(role="outcome_of_interest")["outcome_id"].to_list() == ["GiBleed"]
    assert "has exposures as its negative controls (drugName)" in refusal(exports / "sccs.rda")
    swapped = read(exports / "sccs.rda", columns={"outcome_id": "drugName"})
    assert swapped.roles.filter(role="negative_control").height == 45
