"""What the SQL left out or found odd in the records: the table `record_attrition`, warnings and errors."""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import Issues, Severity, and_more, counted
from surveillance_platform.records.sources.intake import Intake
from surveillance_platform.records.sources.table import place_text
from surveillance_platform.records.workspace import Workspace
from surveillance_platform.tables.inputs import RECORD_ATTRITION

# By their names in the SQL, in the order in which `record_attrition` gives them.
RULES = {
    "unknown person": "Not among the people",
    "never observed": "The person has no spell of observation",
    "no birth date": "No birth date, where age is needed",
    "ends before it starts": "Ends before it starts",
    "repeated": "A repeat of another on the same day",
    "outside observation": "Outside observation",
    "not monitored": "Before the start, or not a monitored dose",
    "after the last look": "After the last period's days, or recorded after its end",
    "run-in": "Within the run-in",
    "refuted": "Not confirmed by chart review",
    "washout": "Within the washout of an earlier event",
    "subgroup": "Not in the analysis' subgroup",
    "not elapsed": "Its windows have not yet elapsed",
    "dose day": "In a risk window, but on the day of another dose",
    "exposed": "Exposed to another dose: on its day, or in its risk window",
    "in no window": "In no window that is compared",
    "nothing to compare": "In a dose, day or stratum that has no comparison",
}
_UNPLACED = ("unknown person", "never observed", "no birth date", "repeated", "outside observation")
READ, USED = "Read", "Used"
_KINDS = ("people", "doses", "events")
_ERRORS = {
    "person in conflict": "another row of this person has another birth date or stratum; correct one",
    "born after observation starts": "the birth date is over a year after observation starts; write years "
    "with four digits, or correct it",
    "strata overlap": "this spell overlaps another of the person's that is in another stratum; correct one",
    "id looks damaged": "this person's id is not among the people, but matches one of theirs once leading "
    'zeros are added or case is ignored, as after a spreadsheet. Under [input], set person_ids = "loose" to '
    'match them so, or person_ids = "exact" if they are other people',
    "death with no date": "this row says that the person died, and no table says when. Give the date; or, if "
    "each spell already ends at death, list the column that says so under [input] ignore",
    "no history": "nobody is observed in [records] history after their run-in and the first events, so "
    "this dose has no comparison; choose other dates, or a shorter run_in_days",
}
_UNKNOWN = "whose person is not among the people is left out"
_WARNINGS: dict[str, tuple[Severity, str]] = {
    "spell of an unknown person": ("left_out", "a spell whose person is not among the persons is left out"),
    "no stratum": ("warning", "people who are in no table of persons form a stratum of their own"),
    "spell after death": ("left_out", "a spell that starts after the person's death is left out"),
    "two deaths": ("warning", "a person with several dates of death is taken to have died on the first"),
    "death of an unknown person": ("warning", "a death of a person with no spell is passed over"),
    "short gap": (
        "warning",
        "a spell that starts within 45 days of the last has a new run-in, whose days and doses do not count; "
        "to bridge such gaps, set gap_days = 45 under [records]",
    ),
    "spell ends before it starts": ("left_out", "a spell that ends before it starts is left out"),
    "no birth date": ("left_out", "a person with no birth date is left out, as the bands of age need one"),
    "spells overlap": (
        "warning",
        "a spell that repeats or overlaps another of the person's is joined to it; if the files are "
        "successive extracts, keep only the newest",
    ),
    "dose of an unknown person": ("left_out", f"a dose {_UNKNOWN}"),
    "dose after death": ("left_out", "a dose after the person's death is left out; is the death misdated?"),
    "event after death": (
        "left_out",
        "an event after the person's death is left out; is the death misdated?",
    ),
    "dose ends before it starts": ("left_out", "an exposure that ends before it starts is left out"),
    "dose has no end": ("warning", "an exposure with no end date is taken to go on"),
    "repeated dose": ("warning", "a dose with the person, exposure and date of another is counted once"),
    "dose outside observation": (
        "warning",
        "a dose outside the person's observation gives only the observed days of its windows",
    ),
    "dose with one window": (
        "warning",
        "a dose with no observed day in one of its windows, as when the next dose cuts it off, has no "
        "comparison, and a risk after it goes unseen",
    ),
    "stratum with no history": (
        "left_out",
        "a dose's days in a stratum with no history are left out; use wider strata",
    ),
    "event of an unknown person": ("left_out", f"an event {_UNKNOWN}"),
    "recorded before it happened": ("warning", "an event recorded before its date counts from its date"),
    "repeated event": ("warning", "an event with the person, outcome and date of another is counted once"),
    "event outside observation": ("left_out", "an event outside the person's observation is left out"),
}


def attrition_table(workspace: Workspace, source: str, issues: Issues) -> pl.DataFrame:
    """The rows of `record_attrition`.

    Raises if no event falls within anyone's observation, since every pair would then show no risk.
    """
    counts = workspace.sql("SELECT what, left_out::VARCHAR, sum(n)::BIGINT FROM attrition GROUP BY ALL")
    found = {(what, rule): count or 0 for what, rule, count in counts.iter_rows()}
    if not any(n for (what, rule), n in found.items() if what == "events" and rule not in _UNPLACED):
        lost = [
            f"\n  {issue.file}: {issue.message}" for issue in issues.found if issue.severity == "left_out"
        ]
        raise InputError(
            f"{source} has no event of a monitored outcome within a known person's observation. Are ids and "
            f"dates written alike in all tables?{''.join(lost[:5])}"
        )
    rows = [(READ, *(sum(n for (what, _), n in found.items() if what == kind) for kind in _KINDS))]
    for rule, words in RULES.items():
        if any(found.get((kind, rule)) for kind in _KINDS):
            rows.append((words, *(found.get((kind, rule), 0) for kind in _KINDS)))
    rows.append((USED, *(found.get((kind, None), 0) for kind in _KINDS)))
    return RECORD_ATTRITION.complete(
        pl.DataFrame(rows, ["rule", *_KINDS], orient="row").with_row_index("step")
    )


def report_faults(workspace: Workspace, intake: Intake, issues: Issues) -> None:
    """Raise the first error in the table `faults`, or else note its warnings."""
    found = workspace.sql(
        "SELECT fault, min(first_place), sum(n)::BIGINT FROM faults GROUP BY fault, source_of(first_place) "
        "ORDER BY 2, 1"
    )
    for fault, place, count in found.iter_rows():
        label, row = intake.place(place)
        if fault in _ERRORS:
            raise InputError(f"{place_text(label, row)}{and_more(count)}: {_ERRORS[fault]}")
        severity, message = _WARNINGS[fault]
        issues.add(severity, label, row, f"{message} ({counted(count, 'row')})")
