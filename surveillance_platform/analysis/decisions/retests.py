"""What to tell a study whose rule or classes were edited for periods that it had already published."""

import re

import polars as pl

from surveillance_platform.analysis.decisions.changes import describe_change
from surveillance_platform.analysis.decisions.pairs import signals_of_pairs
from surveillance_platform.inputs.issues import listed
from surveillance_platform.tables import PAIR
from surveillance_platform.tables.fits import CLASS

_RULE = "[signal] "
_MOST_NAMED = 5
_AMENDED = re.compile(r"\[\[amendments\]\] from (-?\d+): (?!note)")


def retest_warning(
    changes: pl.DataFrame, before: pl.DataFrame, after: pl.DataFrame, published: int, periods: pl.DataFrame
) -> str | None:
    """From the run's `changes`, `signals` before and after it, and the last period that was `published`."""
    rows = changes["kind", "subject", "old_value", "new_value"].rows()
    edits = [row for row in rows if row[1].startswith(_RULE)]
    backdated = [row for row in rows if (found := _AMENDED.match(row[1])) and int(found[1]) <= published]
    classes = [describe_change(*row) for row in rows if row[0] == CLASS]
    if not (edits or backdated or classes):
        return None
    more = [f"{len(classes) - _MOST_NAMED:,} more classes changed"] if classes[_MOST_NAMED:] else []
    of_rule = [describe_change(*row) for row in edits + backdated if "from_period" not in row[1]]
    said = "; ".join([*of_rule, *classes[:_MOST_NAMED], *more])
    lines = [f"{said or 'An amendment changed'}, so published periods were tested again."]
    lines += _effects(before, after.filter(pl.col("first_period_id") <= published))
    following = _period_after(published, periods)
    if not edits + backdated:
        return " ".join([*lines, "A class that is given in rows of data holds only from their period on."])
    if not edits:
        return " ".join([*lines, f"To leave them as they were, amend from_period = {following} or later."])
    keys = [(subject.removeprefix(_RULE), old, new) for _, subject, old, new in edits]
    undo = ", ".join(f"set {key} = {old}" if old else f"remove {key}" for key, old, _ in keys)
    amendment = [
        "[[amendments]]",
        f"from_period = {following}",
        *(f"{k} = {new}" for k, _, new in keys if new),
    ]
    advice = f"To keep their verdicts and change the plan only from now on, {undo} under [signal], and add:"
    return "\n    ".join([" ".join([*lines, advice]), *amendment])


def _effects(before: pl.DataFrame, after: pl.DataFrame) -> list[str]:
    old, new = (signals_of_pairs(each).select(*PAIR, "first_period_id") for each in (before, after))
    both = old.join(new, on=PAIR, how="full", coalesce=True, suffix="_now").sort(PAIR)
    then, now = pl.col("first_period_id"), pl.col("first_period_id_now")
    kinds = {"Withdrawn": now.is_null(), "Raised": then.is_null(), "First signal moved": then != now}
    found = {
        title: [f"{o} with {e}" for e, o in both.filter(is_one)[PAIR].rows()]
        for title, is_one in kinds.items()
    }
    return [f"{title}: {listed(names, 5)}." for title, names in found.items() if names] or [
        "No signal changed."
    ]


def _period_after(period: int, periods: pl.DataFrame) -> int:
    """The next period's id: one that has landed, or else a guess that is not too late."""
    if later := [each for each in periods["period_id"] if each > period]:
        return min(later)
    ends = periods.filter(period_id=period)["end_date"].drop_nulls()
    is_last_of_year = any(end.month == 12 and period == 100 * end.year + 12 for end in ends)
    return period + (89 if is_last_of_year else 1)
