"""The rules that leave people, doses and events out, and how many each did."""

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import Issues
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
    "washout": "Within the washout of an earlier event",
    "not elapsed": "Its windows have not yet elapsed",
    "dose day": "In a risk window, but on the day of another dose",
    "exposed": "Exposed to another dose: on its day, or in its risk window",
    "in no window": "In no window that is compared",
    "nothing to compare": "In a dose, day or stratum that has no comparison",
}
_UNPLACED = ("unknown person", "never observed", "no birth date", "repeated", "outside observation")
READ, USED = "Read", "Used"
_KINDS = ("people", "doses", "events")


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
    return RECORD_ATTRITION.conform(
        pl.DataFrame(rows, ["rule", *_KINDS], orient="row").with_row_index("step")
    )
