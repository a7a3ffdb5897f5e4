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
    """The first dose date and the last date of any kind, leaving out and reporting stray dates.

    A stray lies far from all others, as a mistyped year does, and must not set the study's periods. A stray
    `recorded_date` is marked as doubtful, for `rows.sql` to compare with the date of its event.
    """
    today = date.today()
    dated = [(column, column.counts()) for column in columns if column.name != "birth_date"]
    past = Counter[date]()
    for _, counts in dated:
        past.update({day: n for day, n in counts.items() if day <= today})
    events, doses = (
        [(column, counts) for column, counts in dated if (column.staged, column.name) == (staged, "date")]
        for staged in ("events", "doses")
    )
    event_days = sorted({day for _, counts in events for day in counts})
    last = _last_before_gap(
        sorted(past), past, event_days if len(event_days) >= _FEWEST_DAYS else sorted(past)
    )
    given = sum((counts for _, counts in doses), Counter[date]())
    backwards = sorted(given, reverse=True)
    first = None if settings.start else _last_before_gap(backwards, given, backwards)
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
    """The last of `days` before any strays, or None if there are none.

    `pace` has the days that show the usual gap. Both may be sorted backwards, to find early strays.
    """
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
