"""Which kind of patient records a header belongs to: a line list, or a table of the OMOP CDM.

`records` reads such tables. They are known here so that their header can be found, and so that they are never
taken for anything else.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from surveillance_platform.inputs.columns import CLASS, KNOWN, Headings, letters, meaning_of, usual_headings
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.periods import is_period
from surveillance_platform.inputs.record_headings import (
    EVENTS,
    EXPOSURES,
    PEOPLE,
    PERSON,
    PERSONS,
    Claim,
    claims,
)

DEATH_DATES = ("death_date", "death_datetime")
VISITS = "visit_occurrence"
_Columns = tuple[dict[str, str], dict[str, str]]


def _clinical(stem: str, date: str, **optional: str) -> _Columns:
    needed = {"person_id": "person_id", "code": f"{stem}_concept_id", "date": date}
    optional |= {"source_value": f"{stem}_source_value", "visit": "visit_occurrence_id"}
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
        | {"code": "cause_concept_id", "source": "cause_source_concept_id"}
        | {"source_value": "cause_source_value"},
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
    "concept_ancestor": (
        {"ancestor": "ancestor_concept_id", "code": "descendant_concept_id"},
        {"levels": "min_levels_of_separation"},
    ),
    "cohort_definition": ({"code": "cohort_definition_id", "name": "cohort_definition_name"}, {}),
    VISITS: ({"person_id": "person_id", "visit": "visit_occurrence_id", "code": "visit_concept_id"}, {}),
}
# The columns that each kind of line list must have.
LINE_LISTS = {
    EXPOSURES: ("person_id", "exposure_id", "date"),
    EVENTS: ("person_id", "outcome_id", "date"),
    PEOPLE: ("person_id", "start_date", "end_date"),
    PERSONS: ("person_id",),
}
# A row holds several doses, events or spells where one of these comes in numbered columns.
LEADING = ("date", "start_date", "exposure_id", "outcome_id")
# These belong to one numbered column, and are not shared with the others.
_BELONGS_TO = {
    "end_date": ("date", "start_date"),
    "dose": ("date",),
    "name": ("exposure_id", "outcome_id"),
    CLASS: ("exposure_id",),
}
_DEATHS = "deaths"
_TABLE_NAMES = {
    _DEATHS: "death|mortality",
    EVENTS: "event|outcome|condition|diagnos|admission|hospitali[sz]ation",
    EXPOSURES: "exposure|vaccin|immuni[sz]ation|dose|drug|medication|prescription|dispens",
    PERSONS: "people|person|patient|member|demograph|population",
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


@dataclass(frozen=True)
class RecordLayout:
    """`columns` has the position of each column's best matching headings. Several mean an ambiguity."""

    kind: str
    columns: dict[str, list[int]]
    # The columns that have one value in all rows, which a setting or a heading gives.
    fixed: dict[str, str] = field(default_factory=dict)
    # Where a row holds several doses, events or spells: the number of this one, and the layouts of the rest.
    number: str = ""
    further: tuple["RecordLayout", ...] = ()


def recognise_records(header: Sequence[str], headings: Headings, label: str = "") -> RecordLayout | None:
    of_cdm = cdm_layout(header)
    # A line list that was drawn from a CDM may carry the columns of its visits.
    kinds = (EXPOSURES, EVENTS)
    if of_cdm and (
        of_cdm[0] != VISITS or all(missing_from(line_list(k, header, headings, label)) for k in kinds)
    ):
        return RecordLayout(*of_cdm)
    if "person_id" not in claims(PERSONS, header, headings):
        return None
    layouts = [line_list(kind, header, headings, label) for kind in likely_kinds(header, headings, label)]
    return layouts[0] if len(layouts) == 1 and not missing_from(layouts[0]) else None


def likely_kinds(header: Sequence[str], headings: Headings, label: str) -> list[str]:
    """The kind of line list that a table comes nearest to, or both if it may be of exposures or of events."""
    own, names, suggested = headings.settings.own(label), headings.names(header), kind_by_name(label)
    ids = {kind: LINE_LISTS[kind][1] for kind in (EXPOSURES, EVENTS)}
    # A table that plainly names an exposure or an outcome is of that kind or of none.
    if named := [kind for kind, key in ids.items() if getattr(own, key)] or [
        kind for kind, key in ids.items() if key in names or key.replace("_id", "_name") in names
    ]:
        return named
    found = {kind: line_list(kind, header, headings, label) for kind in LINE_LISTS}
    whole = [kind for kind in ids if not missing_from(found[kind])]
    is_stated = any(letters(cell) in headings.shared for cell in header)
    if suggested in whole:
        return [suggested]
    if not missing_from(found[PEOPLE]) and not (whole and is_stated):
        return [PEOPLE]
    if whole:
        return [kind for kind in whole if ids[kind] in found[kind].columns] or whole
    dated = [kind for kind in ids if "date" in found[kind].columns]
    if found[PEOPLE].columns.keys() & {"start_date", "end_date"} and suggested not in dated:
        return [PEOPLE]
    if dated and suggested != _DEATHS:
        return [suggested if suggested in dated else dated[-1]]
    is_of_lives = len(found[PERSONS].columns) > 1 or (suggested == PERSONS and len(header) > 1)
    return [suggested if suggested in ids else PERSONS if is_of_lives else PEOPLE]


def kind_by_name(label: str) -> str | None:
    """The kind that a table's name suggests. It is used only when the headings are ambiguous."""
    name = re.split(r"[/\[]", label)[-1].lower()
    return next((kind for kind, words in _TABLE_NAMES.items() if re.search(words, name)), None)


def line_list(kind: str, header: Sequence[str], headings: Headings, label: str) -> RecordLayout:
    """Match a header against the columns of one kind of line list."""
    found = claims(kind, header, headings)
    best = {name: [each for each in own if each.rank == own[0].rank] for name, own in found.items()}
    key, suggested = LINE_LISTS[kind][:2][-1], kind_by_name(label)
    if key in LEADING and key in best and (rank := best[key][0].rank) >= 0:
        # `diagnosis` goes on in `dx2`. Beside an `outcome_id`, such codes are only what it was made from.
        for claim in (each for each in found[key] if rank or each.rank < 2):
            if claim.number not in {"", "1", *(each.number for each in best[key])}:
                best[key].append(claim)
    if "name" in best and (key not in best or best[key][0].rank > len(usual_headings(key))):
        best[key] = best["name"]
    if "birth_day" in best and "birth_month" not in best:  # `birthday`
        best.setdefault("birth_date", best.pop("birth_day"))
    if kind == PERSONS and suggested == _DEATHS and (dates := claims(EVENTS, header, headings).get("date")):
        best.setdefault("death_date", dates[:1])
    fixed = {}
    if stated := getattr(headings.settings.own(label), key, None):
        fixed = {key: stated}
        best = {name: own for name, own in best.items() if name not in (key, "name")}
    elif kind == EXPOSURES and key not in best and "exposure_id" in headings.settings.model_fields_set:
        # A bare `date` may as well be that of an event whose heading we do not know.
        is_of_doses = suggested == kind or len(header) == 2 or "date" not in claims(EVENTS, header, headings)
        fixed = {key: headings.settings.exposure_id} if is_of_doses and suggested != EVENTS else {}
    return _in_sets(kind, best, fixed)


def _in_sets(kind: str, best: dict[str, list[Claim]], fixed: dict[str, str]) -> RecordLayout:
    """A layout for each number among the leading columns. A column with no number is shared, or the first."""
    leading = [name for name in LEADING if any(each.number for each in best.get(name, ()))]

    def number_of(name: str, claim: Claim) -> str:
        is_first = name in leading or {*_BELONGS_TO.get(name, ())} & {*leading}
        return claim.number or ("1" if is_first else "")

    numbers = dict.fromkeys(number_of(name, each) for name in leading for each in best[name])
    layouts = []
    for number in numbers or [""]:
        columns = {
            name: [each.place for each in own if number_of(name, each) == number]
            or [each.place for each in own if not number_of(name, each)]
            for name, own in best.items()
        }
        is_numbered_dose = kind == EXPOSURES and "date" in leading and not columns.get("dose")
        given = fixed | ({"dose": number} if is_numbered_dose else {})
        layouts.append(RecordLayout(kind, {name: at for name, at in columns.items() if at}, given, number))
    return replace(layouts[0], further=tuple(layouts[1:]))


def missing_from(layout: RecordLayout) -> list[str]:
    sets = (layout, *layout.further)
    return [name for name in LINE_LISTS[layout.kind] if any(name not in s.columns | s.fixed for s in sets)]


def is_of_persons(header: Sequence[str], headings: Headings) -> bool:
    """Whether a table has a column that surely names a person."""
    return any(re.fullmatch("|".join(PERSON[:2]), headings.spelling(cell)) for cell in header)


def is_row_of_data(header: Sequence[str]) -> bool:
    """Whether a supposed header is really a row of data, which no message may then quote."""
    names = [cell for cell in header if meaning_of(cell) in KNOWN]
    return len(names) < 2 and any(is_period(cell, None) for cell in header)


def known_headings(header: Sequence[str], headings: Headings) -> str:
    """For a message: the headings that we know, and a count of the rest, which may be a person's row."""
    of_cdm = {letters(column) for table in CDM.values() for columns in table for column in columns.values()}
    found = (claims(kind, header, headings).values() for kind in LINE_LISTS)
    of_lists = {each.place for columns in found for own in columns for each in own}
    known = [
        cell
        for at, cell in enumerate(header)
        if at in of_lists or meaning_of(cell) in KNOWN or letters(cell) in of_cdm
    ]
    rest = sum(map(bool, header)) - len(known)
    hidden = f"{rest:,} that we do not know, and do not show in case they are a person's data" if rest else ""
    return ", and ".join(filter(None, [listed(known, 40), hidden]))
