"""The same patients in the OMOP CDM."""

import duckdb
import polars as pl

from surveillance_platform.inputs.record_layouts import CDM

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
    """Into the schema `cdm`, unless a name has another. A user `reader` may only read them."""
    if not connection.execute("SELECT FROM pg_roles WHERE rolname = 'reader'").rowcount:
        connection.execute("CREATE ROLE reader LOGIN")
    for name, rows in tables.items():
        schema = name.rpartition(".")[0] or "cdm"
        name = f"{schema}.{name.rpartition('.')[2]}"
        connection.execute(f"CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO reader")
        types = {pl.Date: "date", pl.String: "text"}
        columns = ", ".join(
            f"{column} {types.get(dtype.base_type(), 'integer')}" for column, dtype in rows.schema.items()
        )
        connection.execute(f"CREATE TABLE {name} ({columns}); GRANT SELECT ON {name} TO reader")
        with connection.cursor().copy(f"COPY {name} FROM STDIN CSV HEADER") as copy:
            copy.write(rows.write_csv())


def load_duckdb(path, tables):
    """A table's name may start with its schema."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with duckdb.connect(path) as connection:
        for name, rows in tables.items():
            rows.write_parquet(path.with_suffix(".tmp"))
            connection.execute(f"CREATE SCHEMA IF NOT EXISTS {name.rpartition('.')[0] or 'main'}")
            connection.execute(
                f"CREATE TABLE {name} AS FROM read_parquet(?)", [str(path.with_suffix(".tmp"))]
            )
    path.with_suffix(".tmp").unlink()


def as_cohorts(rows):
    """Exposures or events as a cohort table."""
    person, code, day = rows.columns[:3]
    return rows.select(cohort_definition_id=code, subject_id=person, cohort_start_date=day)


def as_table(kind, rows, source=0):
    """Rows of a person, a concept and a date as a clinical table."""
    needed, optional = CDM[kind]
    named = rows.select(pl.nth(at).alias(name) for at, name in enumerate(needed.values()))
    return named.with_columns(pl.lit(source, pl.Int64).alias(optional["source"]))
