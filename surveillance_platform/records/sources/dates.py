"""What each date in the records means, given its column: placeholders, imputed birthdays and strays.

Each rule looks only at the distinct dates and their counts.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta

import polars as pl

from surveillance_platform.errors import InputError
from surveillance_platform.inputs.issues import AmbiguousInput, Issues, Severity, and_more, counted
from surveillance_platform.inputs.periods import UnreadPeriod
from surveillance_platform.records.sources.date_spellings import (
    EVER,
    NEVER,
    exact_days,
    excel_days,
    partial_dates,
)
from surveillance_platform.records.sources.table import Codebook, RecordTable, place_text
from surveillance_platform.study.records_settings import RecordsSettings

# The epochs from which programs count days, and which they write in place of a blank.
_EPOCHS = (date(1901, 1, 1), date(1904, 1, 1), date(1960, 1, 1), date(1970, 1, 1))
_ALONE_DAYS = 5 * 365
# Where one of these is everyone's birth date, ages in days were written as dates.
_ORIGINS = (*_EPOCHS, date(2000, 1, 1))
_YEAR_ONLY, _MONTH_ONLY = ((1, 1), (6, 15), (6, 30), (7, 1), (7, 2), (12, 31)), (1, 15, 16)
# Births are piled on a day if there are at least so many, and so many times those on any ordinary day.
_PILE = 5
_PLACEHOLDERS: dict[str, tuple[Severity, str]] = {
    "start_date": ("warning", "the spell is taken to start with the records"),
    "end_date": ("warning", "it is taken as blank, so as still going on"),
    "birth_date": ("warning", "it is taken as missing"),
    "death_date": ("warning", "it is taken as blank, so follow-up ends only with the spell"),
    "date": ("left_out", "the row is left out"),
    "recorded_date": ("warning", "the event counts from its own date"),
}
_NOT_BEFORE = ("end_date", "death_date")  # a date far off plainly says "not yet"
# Strays lie beyond a gap of at least so many days, and so many times the mean of the gaps just before it.
_GAP_DAYS, _GAPS, _PACE_FROM = 90, 10, 20
_FEWEST_DAYS = 8


@dataclass
class DateColumn:
    """One table's column of dates. `staged` names the table of the spool that its rows go to."""

    table: RecordTable
    staged: str
    name: str
    heading: str
    book: Codebook
    # The day of each text, or None where it stands for none; and the texts whose day is not to be relied on.
    days: dict[str, date | None] = field(default_factory=dict)
    doubtful: set[str] = field(default_factory=set)

    def counts(self) -> Counter[date]:
        """The rows on each real day."""
        found = Counter[date]()
        for text, day in self.days.items():
            if day and EVER < day < NEVER:
                found[day] += self.book.counts[text]
        return found

    def on(self, days: Collection[date]) -> list[str]:
        return [text for text, day in self.days.items() if day in days]

    def note(self, texts: Collection[str], severity: Severity, message: str, issues: Issues) -> None:
        if texts:
            row, count = self.book.rows_with(texts)
            issues.add(severity, self.table.label, row, f"{self.heading} {message} ({counted(count, 'row')})")

    def refuse(self, texts: Collection[str], message: str) -> None:
        if texts:
            row, count = self.book.rows_with(texts)
            raise InputError(f"{place_text(self.table.label, row)}{and_more(count)}: {message}")


def read_dates(columns: Sequence[DateColumn], settings: RecordsSettings, issues: Issues) -> None:
    """Fill in each column's `days`, resolving placeholders and imputed birthdays."""
    for label in dict.fromkeys(column.table.label for column in columns):
        _read_table([column for column in columns if column.table.label == label], settings, issues)
    dated = {day for column in columns if column.name == "date" for day in column.counts()} - {*_EPOCHS}
    for column in columns:
        column.days |= dict.fromkeys(column.on(_blank_epochs(column, dated)), EVER)
        if column.name == "birth_date":
            _reread_imputed_births(column, settings, issues)
    for column in columns:
        early, late = column.on([EVER]), [] if column.name in _NOT_BEFORE else column.on([NEVER])
        severity, meaning = _PLACEHOLDERS[column.name]
        if column.name == "start_date":
            column.note(
                late, "left_out", "is a placeholder, such as 9999-12-31; the spell is left out", issues
            )
            column.days |= dict.fromkeys(late)
            column.days |= dict.fromkeys(early, _start_of_records(columns, settings) if early else None)
            column.doubtful, late = {*early}, []
        else:
            column.days |= dict.fromkeys(
                [*early, *late, *(column.on([NEVER]) if column.staged == "deaths" else ())]
            )
        message = f"is a placeholder, such as 1900-01-01, or a year that no record can have; {meaning}"
        column.note([*early, *late], severity, message, issues)


def day_table(columns: Sequence[DateColumn]) -> pl.DataFrame:
    """The table `dates` of the SQL."""
    rows = [
        (number, column.days.get(text), text in column.doubtful)
        for column in columns
        for text, number in column.book.numbers.items()
    ]
    return pl.DataFrame(
        rows, {"number": pl.Int32(), "day": pl.Date(), "is_doubtful": pl.Boolean()}, orient="row"
    )


def _read_table(columns: Sequence[DateColumn], settings: RecordsSettings, issues: Issues) -> None:
    """Parse one table's dates. Another table may have another order of day and month."""
    table = columns[0].table
    form = table.settings.period_format
    for column in (column for column in columns if column.name in ("birth_date", "death_date")):
        _read_partial(column, partial_dates(column.book.numbers, form), settings, issues)
    numbers = excel_days({text for column in columns for text in column.book.numbers}, form)
    for column in columns:
        own = numbers.keys() & column.book.numbers.keys()
        column.days |= {text: numbers[text] for text in own}
        column.note(own, "warning", "is a number, which is read as Excel's: 44286 is 31 March 2021", issues)
    texts = {text: column for column in columns for text in column.book.numbers.keys() - column.days.keys()}
    try:
        days = exact_days(texts, form)
    except UnreadPeriod as error:
        column = texts.get(error.text) or columns[0]
        subject = (
            f"{place_text(table.label, column.book.places.get(error.text, (0, None))[1])}: {column.heading}"
        )
        if lines := [table.own_setting(f'period_format = "{each}"') for each in error.formats]:
            question = f"{subject} does not show whether day or month comes first; under [input], set"
            raise AmbiguousInput(f"{question} {' or '.join(lines)}", *lines) from None
        hint = (
            f"; one table can have its own, like {table.own_setting('period_format = ...')}" if form else ""
        )
        raise InputError(f"{subject} {error}{hint}") from None
    for column in columns:
        column.days = {text: column.days.get(text) or days[text] for text in column.book.numbers}


def _read_partial(
    column: DateColumn, partial: dict[str, tuple[int, int | None]], settings: RecordsSettings, issues: Issues
) -> None:
    """Read partial dates: a year alone as its 1 July, and a month as its 15th."""
    if column.name == "death_date":
        column.refuse(
            [text for text, (_, month) in partial.items() if month is None],
            f"{column.heading} gives only a year, which cannot show where follow-up ends. Give the month or "
            "the day; or, if each spell already ends at death, list the column under [input] ignore",
        )
        message = "gives only a month, so is taken as its 15th, or the person's last dose or event in it"
        column.note(partial, "warning", message, issues)
    else:
        if settings.age_cuts_days:
            column.refuse(partial, "the day of birth is not given, and age_cuts_days needs it; use age_cuts")
        message = "does not give the day of birth, which is taken as the middle of the year or month"
        column.note(partial, "info", message, issues)
    column.days |= {
        text: date(year, month or 7, 15 if month else 1) for text, (year, month) in partial.items()
    }
    column.doubtful |= partial.keys()


def _blank_epochs(column: DateColumn, of_records: set[date]) -> list[date]:
    """The epoch dates, such as 1970-01-01, that stand for a blank in this column.

    One does if no other date of the column, and no dose or event, is near it. People are really born on those
    of 1960 and 1970, so as birth dates these count only if far too many fall on them.
    """
    counts = column.counts()
    others = counts.keys() - {*_EPOCHS}
    alone = [
        day
        for day in counts.keys() - others
        if all(abs((other - day).days) > _ALONE_DAYS for other in others | of_records)
    ]
    if column.name != "birth_date":
        return alone
    usual = max((counts[day] for day in others), default=counts.total())
    return [day for day in _EPOCHS if counts[day] >= _PILE * usual or (day in alone and day.year < 1960)]


def _reread_imputed_births(column: DateColumn, settings: RecordsSettings, issues: Issues) -> None:
    """Births that pile up on 1 January, or on the 15th of each month, give only their year or month."""
    exact = {
        t: day for t, day in column.days.items() if t not in column.doubtful and day and EVER < day < NEVER
    }
    if len({*exact.values()}) == 1 and {*exact.values()} <= {*_ORIGINS}:
        return
    in_year, in_month = Counter[object](), Counter[object]()
    for text, day in exact.items():
        in_year[day.month, day.day] += column.book.counts[text]
    years = _piles(in_year, _YEAR_ONLY, share=0.05)
    partial: dict[str, tuple[int, int | None]] = {
        t: (d.year, None) for t, d in exact.items() if (d.month, d.day) in years
    }
    for text in exact.keys() - partial.keys():
        in_month[exact[text].day] += column.book.counts[text]
    months = _piles(in_month, _MONTH_ONLY, share=0.25)
    partial |= {t: (d.year, d.month) for t, d in exact.items() if d.day in months and t not in partial}
    _read_partial(column, partial, settings, issues)


def _piles(counts: Counter[object], usual: Collection[object], share: float) -> list[object]:
    ordinary = max((n for key, n in counts.items() if key not in usual), default=1)
    return [key for key in usual if counts[key] >= max(_PILE * ordinary, share * counts.total())]


def _start_of_records(columns: Sequence[DateColumn], settings: RecordsSettings) -> date | None:
    """The first real start of a spell, or else early enough that days count from the first dose or event.

    A start in 1900 would add a century of days with no events to the comparison.
    """
    starts = [
        d for c in columns if c.name == "start_date" for t, d in c.days.items() if d and t not in c.doubtful
    ]
    dated = sorted({day for column in columns if column.name == "date" for day in column.counts()})
    # Skip the earliest 2% of the dates, which may be mistyped.
    first = [day - timedelta(settings.run_in_days) for day in dated[len(dated) // 50 :][:1]]
    return min((day for day in (*starts, *first) if EVER < day < NEVER), default=None)


def span_without_strays(
    columns: Sequence[DateColumn], settings: RecordsSettings, issues: Issues
) -> tuple[date, date]:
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
