"""The same patients in the OMOP CDM."""

import polars as pl

# Each id's concept, and the descendant that some of its rows are coded as.
CONCEPTS = {"a": (100, 101), "b": (200, 201), "x": (300, 301), "y": (400, 401)}
MONITOR = {"exposures": [100, 200], "outcomes": [300], "negative_controls": [400]}
UNMONITORED = 999


def with_concept_ids(tables):
    """Line lists that hold nothing that the CDM cannot."""
    ids = {name: concepts[0] for name, concepts in CONCEPTS.items()}
    return {
        "people": tables["people"].with_columns(pl.col("sex").min().over("person_id")),
        "exposures": tables["exposures"].with_columns(pl.col("exposure_id").replace_strict(ids)).drop("dose"),
        "events": tables["events"]
        .with_columns(pl.col("outcome_id").replace_strict(ids))
        .drop("recorded_date"),
    }


def as_cdm(lists):
    people, birth = lists["people"], pl.col("birth_date").dt
    coded = {kind: pl.col(f"{kind}_id") + pl.int_range(pl.len()) % 2 for kind in ("exposure", "outcome")}
    conditions = lists["events"].select(
        "person_id", condition_concept_id=coded["outcome"], condition_start_date="date"
    )
    pairs = [(concepts[0], each) for concepts in CONCEPTS.values() for each in concepts]
    names = [(concepts[0], f"Concept {name}", "Test") for name, concepts in CONCEPTS.items()]
    return {
        "person": people.unique("person_id").select(
            "person_id",
            gender_concept_id=pl.col("sex").replace_strict({"F": 8532, "M": 8507}),
            year_of_birth=birth.year(),
            month_of_birth=birth.month(),
            day_of_birth=birth.day(),
        ),
        "observation_period": people.select(
            "person_id", observation_period_start_date="start_date", observation_period_end_date="end_date"
        ),
        "drug_exposure": lists["exposures"].select(
            "person_id",
            drug_concept_id=coded["exposure"],
            drug_exposure_start_date="date",
            drug_exposure_end_date="end_date",
        ),
        "condition_occurrence": pl.concat(
            [conditions, conditions.with_columns(condition_concept_id=pl.lit(UNMONITORED, pl.Int64))]
        ),
        "concept_ancestor": pl.DataFrame(
            pairs, ["ancestor_concept_id", "descendant_concept_id"], orient="row"
        ),
        "concept": pl.DataFrame(names, ["concept_id", "concept_name", "vocabulary_id"], orient="row"),
    }


def load_server(connection, tables):
    """Into the schema `cdm`, which a user `reader` may only read."""
    connection.execute("CREATE SCHEMA cdm; CREATE ROLE reader LOGIN; GRANT USAGE ON SCHEMA cdm TO reader")
    for name, rows in tables.items():
        types = {pl.Date: "date", pl.String: "text"}
        columns = ", ".join(
            f"{column} {types.get(dtype.base_type(), 'integer')}" for column, dtype in rows.schema.items()
        )
        connection.execute(f"CREATE TABLE cdm.{name} ({columns}); GRANT SELECT ON cdm.{name} TO reader")
        with connection.cursor().copy(f"COPY cdm.{name} FROM STDIN CSV HEADER") as copy:
            copy.write(rows.write_csv())
