"""Columns of a line list that are not read, and yet would change what its rows mean."""

import re
from collections.abc import Collection, Sequence

from surveillance_platform.inputs.columns import ROW, Headings, letters
from surveillance_platform.inputs.ids import NONE, clean_ids
from surveillance_platform.inputs.issues import AmbiguousInput
from surveillance_platform.inputs.periods import is_period
from surveillance_platform.inputs.record_headings import (
    EVENTS,
    EXPOSURES,
    GIVEN,
    MET,
    PERSONS,
    claims,
    numbered,
)
from surveillance_platform.inputs.record_layouts import LEADING, kind_by_name
from surveillance_platform.inputs.rows.selection import toml_text, where_line
from surveillance_platform.records.sources.date_spellings import date_columns
from surveillance_platform.records.sources.table import BLANK, RecordTable

_MOST_VALUES = 1_000
_OF = f"({GIVEN}|{MET}|record|row|entry|claim|order|case|clinical|completion|verification|confirmation)*"
# Headings: of a status, of a flag that a row is real, and of a flag or a reason that it is not.
_STATUS = re.compile(f"{_OF}(status|certainty|classification)(code|cd)?|diagnosticcertainty")
_AFFIRMING = re.compile(
    f"(is|was)?{_OF}(given|administered|vaccinated|received|done|completed?|dispensed|taken|attended|valid"
    "|confirmed|verified|validated)(flag|ind|yn)?"
)
_DENYING = re.compile(
    f"(is|was)?{_OF}(reason)?(not(given|done|administered|vaccinated)|refus(ed|al)|declined|cancell?(ed|ation)"
    "|delet(ed|ion)|void(ed)?|revers(ed|al)|invalid|(enteredin|in)?error|ruled?out|refuted|negated|suspected"
    "|duplicate|excluded?|historyof)(reason|flag|ind|yn)?"
)
# Known values of a status. Messages quote only these, so they reveal nothing about a patient.
_YES, _NO = {"1", "y", "yes", "t", "true", "x"}, {"0", "n", "no", "f", "false"}
_REAL = re.compile(
    "completed?|given|administered|done|vaccinated|received|dispensed|filled|taken|valid|paid|approved|final"
    "|confirmed|verified|definite|active|inactive|resolved|recurrence|relapse|remission|stopped|ok|cp"
)
_UNREAL = re.compile(
    "not(done|given|administered|vaccinated|taken|confirmed|acase)|refused|declined|(entered)?inerror|ruled?out"
    "|refuted|unconfirmed|cancell?ed|void(ed)?|deleted|reversed|noshow|didnotattend"
)
_DEATH = re.compile(
    "death|dead(?!line)|(?<!stu)died|deceas|(?<!wi)dth|mortal|dec[eè]s|defunc|sterbe|overl[ei]"
)
_DOSE = re.compile("dose|boost|shot|jab|vacc|vax|immuni|impf")
_PAPERWORK = re.compile(
    "due|next|expir|record|report|enter|entry|creat|updat|modif|load|extract|schedul|birth"
)


def check_unread(table: RecordTable, tables: Sequence[RecordTable], strata: Collection[str]) -> None:
    """Raise if an unread column may change what the rows mean, unless `where` or `ignore` names it."""
    used = {at for each in table.sets for places in each.columns.values() for at in places}
    used |= {*table.filters.values()}
    said = {*map(letters, (*table.settings.ignore, *strata)), ""}
    places = [at for at, cell in enumerate(table.header) if at not in used and letters(cell) not in said]
    has_deaths = any(date_columns(each, "death") for each in tables)
    dated = []
    for at, values in _values(table, places).items():
        heading, filled = table.header[at], sorted(values.keys() - {NONE})
        bare, ignore = letters(heading), _ignore_line(table, heading)
        if not filled:
            continue
        if all(map(_is_date, filled[:20])) and not _PAPERWORK.search(bare):
            dated.append(heading)
        if table.kind in (EXPOSURES, EVENTS):
            _check_status(table, heading, values, tables)
        if _DEATH.search(bare) and not has_deaths and {*filled} - _NO:
            line = f"columns = {{ death_date = {toml_text(heading)} }}"
            raise AmbiguousInput(
                f"{table.label}: {heading} tells of deaths, and no table gives their dates. Under [input], "
                f"set {line} if it holds them, or {ignore} if each spell already ends at death",
                *(line, ignore),
            )
        if _is_one_more(table, at, heading in dated):
            raise AmbiguousInput(
                f"{table.label}: {heading} may hold further {table.kind}, which would be missed. Head it as "
                f"the first such column is, with a number after it, or set {ignore} under [input]",
                ignore,
            )
    is_named = kind_by_name(table.label) not in (None, EXPOSURES, EVENTS)
    if table.kind == PERSONS and len(dated) > (1 if is_named else 0):
        ignore = _ignore_line(table, *dated)
        raise AmbiguousInput(
            f"{table.label} would be read for births, deaths and strata alone, but has dates in "
            f"{' and '.join(dated)}. Under [input], name them in columns, or set {ignore}",
            ignore,
        )


def _ignore_line(table: RecordTable, *headings: str) -> str:
    return f"ignore = {toml_text([*table.settings.ignore, *headings])}"


def _values(table: RecordTable, places: Sequence[int]) -> dict[int, dict[str, int | None]]:
    """The first row with each of a column's first distinct values, in lower case."""
    values: dict[int, dict[str, int | None]] = {at: {} for at in places}
    for at, rows in table.cells(places) if places else ():
        if len(values[at]) < _MOST_VALUES:
            rows = rows.unique("cell", keep="first", maintain_order=True).head(_MOST_VALUES)
            for text, row in zip(clean_ids(rows["cell"]).str.to_lowercase(), rows[ROW], strict=True):
                values[at].setdefault(NONE if text is None or re.match(BLANK, text) else text, row)
        values[at].pop(table.header[at].strip().lower(), None)
    return values


def _is_date(text: str) -> bool:
    return len(text) > 7 and is_period(text, None) and (not text.isdecimal() or len(text) == 8)


def _is_one_more(table: RecordTable, place: int, is_dated: bool) -> bool:
    """Whether a column may hold a dose, event or spell that is not among the table's sets."""
    found = claims(table.kind, table.header, Headings(table.settings))
    # Beside a column that is headed `outcome_id`, raw codes are only what it was made from.
    names = [name for name in LEADING if name.endswith("date") or not table.has_heading(name)]
    if numbers := {
        claim.number or "1" for name in names for claim in found.get(name, ()) if claim.place == place
    }:
        return bool(numbers - {"1", *(each.number for each in table.sets)})
    return table.kind == EXPOSURES and is_dated and bool(_DOSE.search(letters(table.header[place])))


def _check_status(
    table: RecordTable, heading: str, values: dict[str, int | None], tables: Sequence[RecordTable]
) -> None:
    """Raise if a column may say that a dose was not given, or that a diagnosis was ruled out."""
    real = _real_values(heading, {*values})
    if not (doubtful := values.keys() - real):
        return
    kept = sorted(real) if len(real) > 1 else min(real, default="VALUE")
    where, ignore = where_line({**table.settings.where, heading: kept}), _ignore_line(table, heading)
    is_shared = any(other.has_heading(heading) for other in tables if other.kind != table.kind)
    if is_shared or table.settings.own(table.label).where:
        where = table.own_setting(where)
    noun, fate = ("dose", "given") if table.kind == EXPOSURES else ("event", "confirmed")
    row = min(values[text] or 0 for text in _matching(_UNREAL, doubtful) or doubtful)
    raise AmbiguousInput(
        f"{table.label}, row {row}: the column {heading} may say that this {noun} was not {fate}. Under "
        f"[input], keep the rows that count with {where}, which may list further values; or, if all "
        f"count, set {ignore}",
        *(where, ignore),
    )


def _real_values(heading: str, values: set[str]) -> set[str]:
    """The values that leave a row a real dose or event: all of them, in a column that is no status."""
    stem, words = numbered(heading)[0], _matching(_REAL, values)
    if _DENYING.fullmatch(stem):
        return values & {NONE, *_NO}
    is_flag = _AFFIRMING.fullmatch(stem) and values & {*_YES, *_NO}
    is_status = len(values) > 1 and (_STATUS.fullmatch(stem) or (words and _AFFIRMING.fullmatch(stem)))
    # Under race or ethnicity, `declined` is an answer.
    has_denial = _matching(_UNREAL, values) and not re.search("race|ethnic|sex|gender|consent|smok", stem)
    if not (is_flag or is_status or has_denial):
        return values
    return words | (values & {*_YES, *([NONE] if words or has_denial else [])})


def _matching(pattern: re.Pattern[str], values: Collection[str]) -> set[str]:
    return {text for text in values if pattern.fullmatch(letters(text))}
