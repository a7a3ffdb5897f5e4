"""Recognises the headings of line lists, including numbered ones such as `dose1_date` and `dose2_date`."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from surveillance_platform.inputs.columns import CLASS, Headings, letters, meaning_of, usual_headings

# People have a row for each spell of observation. Persons have what holds for life, such as a birth or death.
PEOPLE, PERSONS, EXPOSURES, EVENTS = "people", "persons", "exposures", "events"

_WHO = "(person|patient|subject|member|enrollee|participant|individual|pat|pt)"
_SPELL = "(observation|obs|op|enr|enroll?(ment)?|coverage|followup|registration|eligibility|spell)(period)?"
GIVEN = (
    "(exposure|vaccination|vaccine|vax|vacc|immuni[sz]ation|dose|shot|administration|admin|drug|rx|treatment)"
)
_FILLED = "(dispens(e|ing)|prescription|fill)"
MET = "(event|outcome|diagnosis|diag|dx|onset|admission|condition)"
_CODED = "(dx|diag|icd(9|10)?(cm)?)"
_DATE = "(date|dt)"
# Other headings for a column, as patterns of their letters, best first.
PERSON = (f"{_WHO}(id|no|num|number|key)|enrolid|usubjid|mrn|pid", _WHO, "(case|study)?id|case")
_DEATH = {
    "death_date": (f"dod|dateofdeath|(death|dth|deceased)({_DATE}|datetime)|{_DATE}(death|died)|diedon",),
    "death_year": ("yod|yearofdeath|deathyr",),
    "death_month": ("monthofdeath",),
    "death_day": ("dayofdeath",),
    # It may hold a flag or a date.
    "died": ("(is|has)?(dead|deceased|died|death|dth)(flag|fl|ind|indicator|yn|status)?|vitalstatus",),
}
_LIFE: dict[str, tuple[str, ...]] = {
    "birth_date": (f"dob|dateofbirth|birth({_DATE}|datetime)|born",),
    "birth_year": ("yob|yearofbirth|birthyr",),
    "birth_month": ("mob|monthofbirth",),
    "birth_day": ("dayofbirth",),
    "sex": ("gender|sexatinstancecreation",),
    **_DEATH,
}
_HEADINGS: dict[str, dict[str, tuple[str, ...]]] = {
    PEOPLE: {
        "start_date": (f"({_SPELL})?(start|begin|from|entry){_DATE}?",),
        "end_date": (f"({_SPELL})?(end|stop|to|exit){_DATE}?",),
        "end_reason": (f"({_SPELL})?(end|exit|censor(ing)?)reason|reason(for)?(end|exit|leaving|censoring)",),
        **_LIFE,
    },
    PERSONS: _LIFE,
    EXPOSURES: {
        "exposure_id": (*usual_headings("exposure_id"), "(vax|vacc|cvx)(code|type)?|brand", "code"),
        "name": ("exposurename", *usual_headings("exposure_name")),
        "date": (
            f"date|{GIVEN}+{_DATE}|date(of)?{GIVEN}+|date(given|administered|vaccinated)",
            f"{GIVEN}?start{_DATE}?",
            f"{_FILLED}{_DATE}|servicedate",
        ),
        "end_date": (f"{GIVEN}?(end|stop){_DATE}?",),
        CLASS: usual_headings(CLASS),
        "dose": ("dose(no|num|number)",),
        **_DEATH,
    },
    EVENTS: {
        "outcome_id": (*usual_headings("outcome_id"), f"{_CODED}(code|cd)?|diagnosiscd", "code"),
        "name": ("outcomename", *usual_headings("outcome_name")),
        "date": (f"date|(symptom)?{MET}{_DATE}|dateof{MET}|onset", f"{MET}?start{_DATE}?|servicedate"),
        "recorded_date": (
            f"(record(ed)?|report(ed)?|received|paid){_DATE}|date(recorded|reported|received)",
        ),
        **_DEATH,
    },
}
# In `[input] columns`, the key for a column whose heading may differ from another table's of the same name.
_OWN_KEYS = {
    (EXPOSURES, "date"): "exposure_date",
    (EXPOSURES, "end_date"): "exposure_end_date",
    (EXPOSURES, "name"): "exposure_name",
    (EVENTS, "date"): "event_date",
    (EVENTS, "name"): "outcome_name",
}
_NUMBER = re.compile(r"(?<!\d)0?([1-9]\d?)(?:(?i:st|nd|rd|th)(?![a-z]))?(?=\D*$)")
_ORDINALS = {"primary": "1", "principal": "1", "main": "1", "secondary": "2", "other": "other"}
_ORDINALS |= {"first": "1", "second": "2", "third": "3", "fourth": "4", "fifth": "5", "booster": "booster"}
_ORDINAL = re.compile("|".join(_ORDINALS))
_NEVER_NUMBERED = ("person_id", *_LIFE)


class Claim(NamedTuple):
    """A heading that may be a given column. A lower `rank` is a better match; a setting gives -1."""

    rank: int
    number: str
    place: int


def key_for(kind: str, name: str) -> str:
    """How `[input] columns` names a column of this kind of table."""
    return _OWN_KEYS.get((kind, name), name)


@lru_cache(maxsize=4096)
def numbered(heading: str) -> tuple[str, str]:
    """Split a heading into its stem and number: `Dose 2 date` and `second_dose_date` give the same."""
    digits, stem = _NUMBER.findall(heading[:200]), letters(_NUMBER.sub("", heading[:200]))
    words = [_ORDINALS[word] for word in _ORDINAL.findall(stem)]
    return _ORDINAL.sub("", stem.replace("booster", "dose")), " ".join(words + digits)


def claims(kind: str, header: Sequence[str], headings: Headings) -> dict[str, list[Claim]]:
    """For each column that this kind of line list may have, the headings that may be it, best first."""
    settings, known = headings.settings, {"person_id": PERSON, **_HEADINGS[kind]}
    stated = {
        name: heading
        for is_own_key in (False, True)
        for key, heading in settings.columns.items()
        for name in known
        if (key_for(kind, name) in (key, meaning_of(key)) if is_own_key else letters(key) == letters(name))
    }
    taken = {*map(letters, stated.values())} & {*map(letters, header)}
    ignored = {*map(letters, settings.ignore)} - taken
    found: dict[str, list[Claim]] = {}
    for place, cell in enumerate(header):
        for name, patterns in known.items() if letters(cell) not in ignored else ():
            is_whole = name in _NEVER_NUMBERED or (name == CLASS and "atc" in letters(cell))  # `ATC4 class`
            stem, number = (letters(cell), "") if is_whole else numbered(cell)
            own_stem, own_number = numbered(stated.get(name, ""))
            if name in stated and letters(cell) == letters(stated[name]):
                rank = -1
            elif letters(cell) in taken:
                rank = None
            elif stem == own_stem != "" and number not in ("", "1") and own_number in ("", "1"):
                rank = -1
            else:
                rank = _rank(stem, name, patterns)
            if rank is not None:
                found.setdefault(name, []).append(Claim(rank, number, place))
    return {name: sorted(each) for name, each in found.items()}


@lru_cache(maxsize=2**14)
def _rank(stem: str, name: str, patterns: tuple[str, ...]) -> int | None:
    """A column's own name is best, but a bare `date` is no better than an `onset_date` beside it."""
    ranked = patterns if name in ("date", "name") else (letters(name), *patterns)
    return next((rank for rank, pattern in enumerate(ranked) if re.fullmatch(pattern, stem)), None)
