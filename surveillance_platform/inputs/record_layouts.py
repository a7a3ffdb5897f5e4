"""Which kind of patient records a header belongs to: a line list, or a table of the OMOP CDM.

They are read by `records`. They are known here so that a header can be found, and so that they are never
taken for anything else.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from surveillance_platform.inputs.cdm_layouts import CDM, cdm_layout
from surveillance_platform.inputs.columns import KNOWN, Headings, letters, meaning_of
from surveillance_platform.inputs.issues import listed
from surveillance_platform.inputs.periods import is_period

PEOPLE, EXPOSURES, EVENTS = "people", "exposures", "events"
LINE_LISTS = {
    EXPOSURES: ("person_id", "exposure_id", "date"),
    EVENTS: ("person_id", "outcome_id", "date"),
    PEOPLE: ("person_id", "start_date", "end_date"),
}

_WHO = "(person|patient|subject|member|enrollee|participant|individual|pat|pt)"
_SPELL = "(observation|obs|enroll?(ment)?|coverage|followup|registration|eligibility|spell)(period)?"
_GIVEN = "(exposure|vaccination|vaccine|vax|vacc|immuni[sz]ation|dose|administration|drug|rx|treatment)"
_FILLED = "(dispens(e|ing)|prescription|fill)"
_MET = "(event|outcome|diagnosis|dx|onset|admission|condition)"
_DATE = "(date|dt)"
# Other headings for a column, as patterns of their letters, best first.
_PERSON = (f"{_WHO}(id|no|num|number|key)|enrolid|usubjid|mrn|pid", _WHO, "(case|study)?id|case")
_HEADINGS: dict[str, dict[str, tuple[str, ...]]] = {
    PEOPLE: {
        "start_date": (f"({_SPELL})?(start|begin|from|entry){_DATE}?",),
        "end_date": (f"({_SPELL})?(end|stop|to|exit){_DATE}?",),
        "birth_date": (f"dob|dateofbirth|birth({_DATE}|day|datetime)|born",),
        "birth_year": ("yob|yearofbirth|birthyr",),
        "death_date": (f"dod|dateofdeath|death({_DATE}|datetime)?|died(on)?|deceased{_DATE}",),
        "sex": ("gender",),
    },
    EXPOSURES: {
        "date": (
            f"{_GIVEN}{_DATE}|dateof{_GIVEN}|date(given|administered|vaccinated)",
            f"{_GIVEN}?start{_DATE}?",
            f"{_FILLED}{_DATE}|servicedate",
        ),
        "end_date": (f"{_GIVEN}?(end|stop){_DATE}?",),
        "dose": ("dose(no|num|number)",),
    },
    EVENTS: {
        "date": (f"{_MET}{_DATE}|dateof{_MET}|onset", f"{_MET}?start{_DATE}?|servicedate"),
        "recorded_date": (
            f"(record(ed)?|report(ed)?|received|paid){_DATE}|date(recorded|reported|received)",
        ),
    },
}
# In `[input] columns`, the key for a column whose heading may differ from another table's of the same name.
_OWN_KEYS = {
    (EXPOSURES, "date"): "exposure_date",
    (EXPOSURES, "end_date"): "exposure_end_date",
    (EVENTS, "date"): "event_date",
}


@dataclass(frozen=True)
class RecordLayout:
    """`columns` has the places in the header of each column's best claimants. More than one are rivals."""

    kind: str
    columns: dict[str, list[int]]


def key_for(kind: str, name: str) -> str:
    """How `[input] columns` names a column of this kind of table."""
    return _OWN_KEYS.get((kind, name), name)


def recognise_records(header: Sequence[str], headings: Headings) -> RecordLayout | None:
    if of_cdm := cdm_layout(header):
        return RecordLayout(*of_cdm)
    found = {kind: line_list_columns(kind, header, headings) for kind in LINE_LISTS}
    # A table that names an exposure or an outcome is of that kind or of none.
    named = [kind for kind in (EXPOSURES, EVENTS) if LINE_LISTS[kind][1] in found[kind]] or [PEOPLE]
    if len(named) == 1 and found[named[0]].keys() >= {*LINE_LISTS[named[0]]}:
        return RecordLayout(named[0], found[named[0]])
    return None


def line_list_columns(kind: str, header: Sequence[str], headings: Headings) -> dict[str, list[int]]:
    """The columns that a header has of those which this kind of line list may have."""
    names = headings.names(header)
    spelled = [headings.spelling(cell) if name else "" for cell, name in zip(header, names, strict=True)]
    # A heading that the settings name wins over any other claim.
    stated = [each if each != letters(cell) else "" for cell, each in zip(header, spelled, strict=True)]
    found = {}
    for name, patterns in {"person_id": _PERSON, **_HEADINGS[kind]}.items():
        keys = f"{letters(key_for(kind, name))}|{letters(name)}"
        claims = [_places(stated, keys), *(_places(spelled, each) for each in (letters(name), *patterns))]
        found[name] = next(filter(None, claims), [])
    if kind != PEOPLE:
        stem = LINE_LISTS[kind][1].removesuffix("id")
        found["name"] = _places(names, f"{stem}name")
        found[f"{stem}id"] = _places(names, f"{stem}id") or found["name"]
    return {name: places for name, places in found.items() if places}


def is_of_persons(header: Sequence[str], headings: Headings) -> bool:
    """Whether a table has a column that surely names a person."""
    return any(re.fullmatch("|".join(_PERSON[:2]), headings.spelling(cell)) for cell in header)


def is_row_of_data(header: Sequence[str]) -> bool:
    """Whether what stands as a header is rather a row. It may be a person's, so no message may show it."""
    names = [cell for cell in header if meaning_of(cell) in KNOWN]
    return len(names) < 2 and any(is_period(cell, None) for cell in header)


def known_headings(header: Sequence[str], headings: Headings) -> str:
    """For a message: the headings that we know, and a count of the rest, which may be a person's row."""
    of_cdm = {letters(column) for table in CDM.values() for columns in table for column in columns.values()}
    found = (line_list_columns(kind, header, headings).values() for kind in LINE_LISTS)
    of_lists = {at for columns in found for places in columns for at in places}
    known = [
        cell
        for at, cell in enumerate(header)
        if at in of_lists or meaning_of(cell) in KNOWN or letters(cell) in of_cdm
    ]
    rest = sum(map(bool, header)) - len(known)
    hidden = f"{rest:,} that we do not know, and do not show in case they are a person's data" if rest else ""
    return ", and ".join(filter(None, [listed(known, 40), hidden]))


def _places(cells: Sequence[str], pattern: str) -> list[int]:
    return [at for at, cell in enumerate(cells) if re.fullmatch(pattern, cell)]
