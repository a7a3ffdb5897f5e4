"""The tables of the OMOP CDM that a study of records reads, and their columns."""

# Our name for each column that a table of the CDM must have, and then for those that it may have.
CDM: dict[str, tuple[dict[str, str], dict[str, str]]] = {
    "person": (
        {"person_id": "person_id", "birth_year": "year_of_birth", "sex": "gender_concept_id"},
        {"birth_month": "month_of_birth", "birth_day": "day_of_birth", "birth_date": "birth_datetime"}
        | {"race": "race_concept_id", "ethnicity": "ethnicity_concept_id"},
    ),
    "observation_period": (
        {"person_id": "person_id"} | {end: f"observation_period_{end}" for end in ("start_date", "end_date")},
        {},
    ),
    "death": ({"person_id": "person_id", "death_date": "death_date", "type": "death_type_concept_id"}, {}),
    **{
        table: (
            {"person_id": person, "code": code, "date": f"{stem}_start_date"},
            {"end_date": f"{stem}_end_date"},
        )
        for table, person, code, stem in (
            ("drug_exposure", "person_id", "drug_concept_id", "drug_exposure"),
            ("drug_era", "person_id", "drug_concept_id", "drug_era"),
            ("condition_occurrence", "person_id", "condition_concept_id", "condition"),
            ("condition_era", "person_id", "condition_concept_id", "condition_era"),
            ("cohort", "subject_id", "cohort_definition_id", "cohort"),
        )
    },
    "concept": ({"code": "concept_id", "name": "concept_name", "vocabulary": "vocabulary_id"}, {}),
    "concept_ancestor": ({"ancestor": "ancestor_concept_id", "code": "descendant_concept_id"}, {}),
    "cohort_definition": ({"code": "cohort_definition_id", "name": "cohort_definition_name"}, {}),
}
