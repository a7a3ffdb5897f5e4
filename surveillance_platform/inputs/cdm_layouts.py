"""The tables of the OMOP CDM that a study of records reads, and their columns."""

from collections.abc import Sequence

from surveillance_platform.inputs.columns import letters

DEATH_DATES = ("death_date", "death_datetime")
_Columns = tuple[dict[str, str], dict[str, str]]


def _clinical(stem: str, date: str, **optional: str) -> _Columns:
    needed = {"person_id": "person_id", "code": f"{stem}_concept_id", "date": date}
    return needed, {"source": f"{stem}_source_concept_id", **optional}


# Our name for each column that a table of the CDM must have, and then for those that it may have.
CDM: dict[str, _Columns] = {
    "person": (
        {"person_id": "person_id", "birth_year": "year_of_birth", "sex": "gender_concept_id"},
        {"birth_month": "month_of_birth", "birth_day": "day_of_birth", "birth_date": "birth_datetime"}
        | {"race": "race_concept_id", "ethnicity": "ethnicity_concept_id"}
        | {name: name for name in DEATH_DATES},
    ),
    "observation_period": (
        {"person_id": "person_id"} | {end: f"observation_period_{end}" for end in ("start_date", "end_date")},
        {},
    ),
    "drug_exposure": _clinical("drug", "drug_exposure_start_date", end_date="drug_exposure_end_date"),
    "condition_occurrence": _clinical("condition", "condition_start_date", end_date="condition_end_date"),
    "procedure_occurrence": _clinical("procedure", "procedure_date"),
    "device_exposure": _clinical("device", "device_exposure_start_date", end_date="device_exposure_end_date"),
    "observation": _clinical("observation", "observation_date", value="value_as_concept_id"),
    "measurement": _clinical("measurement", "measurement_date", value="value_as_concept_id"),
    "death": (
        {"person_id": "person_id", "type": "death_type_concept_id"},
        {name: name for name in DEATH_DATES}
        | {"code": "cause_concept_id", "source": "cause_source_concept_id"},
    ),
    "drug_era": _clinical("drug", "drug_era_start_date", end_date="drug_era_end_date"),
    "condition_era": _clinical("condition", "condition_era_start_date", end_date="condition_era_end_date"),
    "cohort": (
        {"person_id": "subject_id", "code": "cohort_definition_id", "date": "cohort_start_date"},
        {"end_date": "cohort_end_date"},
    ),
    "concept": (
        {"code": "concept_id", "name": "concept_name", "vocabulary": "vocabulary_id"},
        {"domain": "domain_id", "standard": "standard_concept", "own_code": "concept_code"},
    ),
    "concept_ancestor": ({"ancestor": "ancestor_concept_id", "code": "descendant_concept_id"}, {}),
    "cohort_definition": ({"code": "cohort_definition_id", "name": "cohort_definition_name"}, {}),
}


def cdm_layout(header: Sequence[str], is_in_cdm: bool = False) -> tuple[str, dict[str, list[int]]] | None:
    """The CDM table that a header belongs to, and the positions of its columns.

    A table of persons and dates of death could also be a line list, so it counts only if `is_in_cdm`.
    """
    bare = [letters(cell) for cell in header]
    for kind, (needed, optional) in CDM.items():
        places = {
            name: found
            for name, column in (needed | optional).items()
            if (found := [at for at, cell in enumerate(bare) if cell == letters(column)])
        }
        is_death = is_in_cdm and "person_id" in places and any(name in places for name in DEATH_DATES)
        if places.keys() >= needed.keys() or (kind == "death" and is_death):
            return kind, places
    return None
