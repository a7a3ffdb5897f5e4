"""The few dates that lie far from all others, as a mistyped year does. They set no period of the study."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

from surveillance_platform.inputs.issues import Issues
from surveillance_platform.records.sources.dates import DateColumn
from surveillance_platform.study.records_settings import RecordsSettings

# Strays lie beyond a gap of at least so many days, and so many times the mean of the gaps just before it.
_GAP_DAYS, _GAPS, _PACE_FROM = 90, 10, 20
_FEWEST_DAYS = 8


def sound_span(columns: Sequence[DateColumn], settings: RecordsSettings, issues: Issues) -> tuple[date, date]:
    """The days from which doses, and up to which all dates, are no strays.

    A stray `recorded_date` is marked, for `rows.sql` to hold against the date of its event.
    """
    today = date.today()
    dated = [(column, column.counts()) for column in columns if column.name != "birth_date"]
    past = sum(
        (Counter({d: n for d, n in counts.items() if d <= today}) for _, counts in dated), Counter[date]()
    )
    paces = [
        sorted(
            {
                day
                for column, counts in dated
                if (column.staged, column.name) == (staged, "date")
                for day in counts
            }
        )
        for staged in ("events", "doses")
    ]
    last = _last_before_gap(sorted(past), past, paces[0] if len(paces[0]) >= _FEWEST_DAYS else sorted(past))
    doses = [
        (column, counts) for column, counts in dated if (column.staged, column.name) == ("doses", "date")
    ]
    given = sum((counts for _, counts in doses), Counter[date]())
    first = None if settings.start else _last_before_gap(paces[1][::-1], given, paces[1][::-1])
    for column, counts in doses if first and settings.every != "once" else ():
        message = "is long before the other doses, so the periods do not start with it; is its year mistyped?"
        column.note(column.on({day for day in counts if first and day < first}), "warning", message, issues)
    last = max(last or today, settings.end or date.min)
    for column, counts in dated:
        may_be_planned = column.name not in ("date", "recorded_date")
        late = column.on({day for day in counts if last < day and not (may_be_planned and day > today)})
        message = "is long after the other records, or after today, so the study does not run on to it"
        column.note(late, "warning", f"{message}; is its year mistyped?", issues)
        if column.name == "recorded_date":
            column.doubtful |= {*late}
    return first or date.min, last


def _last_before_gap(days: Sequence[date], counts: Counter[date], pace: Sequence[date]) -> date | None:
    """The last of `days` but for strays, if there are any. They and `pace` may both run backwards."""
    most = min(max(2, counts.total() // 100), max(10, counts.total() // 10_000))
    found, beyond = None, 0
    for at in range(len(days) - 1, _FEWEST_DAYS - 1, -1):
        if (beyond := beyond + counts[days[at]]) > most:
            break
        before, gap = days[at - 1], abs((days[at] - days[at - 1]).days)
        low, high = sorted((days[0], before))
        recent = [day for day in pace if low <= day <= high][-_PACE_FROM:] if gap >= _GAP_DAYS else []
        if len(recent) > 1 and gap > _GAPS * abs((recent[-1] - recent[0]).days) / (len(recent) - 1):
            found = before
    return found
