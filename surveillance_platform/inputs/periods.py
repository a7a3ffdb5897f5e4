"""Periods as people write them, in a cell or in a file's name."""

import calendar
import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

NUMBER, MONTH, WEEK, DAY = "number", "month", "week", "day"
NO_DATE = (
    'is not a date; write it like 2021-03-31, or describe it under [input], like period_format = "%d/%m/%Y"'
)
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH_OF = {name[:n]: at for at, name in enumerate(_MONTHS, start=1) for n in (3, 9)} | {"sept": 9}

# Text is matched in lower case, with a space between its runs of digits and of letters.
_Y, _N, _NAME = r"(?P<y>(?:19|20)\d\d)", r"(?P<n>\d\d?)", r"(?P<name>[a-z]+)"
_SHORT_Y, _D = r"(?P<y>(?:19|20)?\d\d)", r"(?P<d>\d\d?)(?: (?:st|nd|rd|th))?"
_FORMS = (
    (WEEK, f"{_Y} (?:w|wk|week) {_N}"),
    (WEEK, f"(?:w|wk|week) {_N} {_Y}"),
    ("quarter", f"{_Y} q {_N}"),
    ("quarter", f"q {_N} {_Y}"),
    (MONTH, f"{_Y} (?:m |month )?{_N}"),
    (MONTH, f"{_N} {_Y}"),
    (MONTH, f"{_Y} {_NAME}"),
    (MONTH, f"{_NAME} {_SHORT_Y}"),
    (DAY, f"{_Y} {_N} {_D}"),
    (DAY, f"{_Y} {_NAME} {_D}"),
    (DAY, f"{_D} {_NAME} {_SHORT_Y}"),
    (DAY, f"{_NAME} {_D} {_Y}"),
)
CLOCK = re.compile(r"[ T:]\d\d?:\d\d.*")
_NUMBERED = re.compile(r"(?:(?:period|look|week|month|wk|p|w|m) )?(\d{1,18})")
_COMPACT = re.compile(r"(\d\d?)(\d\d)(199\d|20\d\d)")
_ORDERS = {"%d/%m/%Y": (2, 1, 0), "%m/%d/%Y": (2, 0, 1), "%y-%m-%d": (0, 1, 2)}

EXCEL_ORIGIN, _EXCEL_DAYS = date(1899, 12, 30), range(36_526, 51_136)  # the years 2000 to 2039

_YEAR, _MM, _DD, _GAP = r"(?:19|20)\d\d", "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])", "[-_. /]?"
_MON, _WEEK = f"(?<![a-z])(?:{'|'.join(_MONTH_OF)})(?![a-z])", rf"(?<![a-z])(?:w|wk|week|q){_GAP}\d\d?"
_DATES = (
    *(f"{_YEAR}{_GAP}{_MM}{_GAP}{_DD}", f"{_DD}{_GAP}{_DD}{_GAP}{_YEAR}"),
    *(rf"\d\d?{_GAP}{_MON}{_GAP}{_YEAR}", rf"{_MON}{_GAP}\d\d?[-_. ]{_YEAR}"),
    *(f"{_YEAR}{_GAP}(?:{_WEEK}|{_MON}|m?{_MM})", f"(?:{_WEEK}[-_. ]|{_MON}{_GAP}|{_MM}[-_.]){_YEAR}"),
)
_IN_NAME = (
    re.compile(rf"period[ _=-]?(?:id[ _=-]?)?(?!{'|'.join(_DATES)})(\d{{1,15}})(?!\d)", re.ASCII),
    re.compile(rf"(?<!\d)({'|'.join(_DATES)})(?!\d)", re.ASCII),
    re.compile(r"(?<![a-z])(?:period|look|week|month)[ _=-]?(\d{1,15})(?!\d)", re.ASCII),
)
_NUMBERED_NAME = re.compile(r"period[ _=-]?(?:id[ _=-]?)?(?:\d{6}|\d{8})(?!\d)", re.ASCII)


class Period(NamedTuple):
    kind: str
    id: int
    end_date: date | None = None


class UnreadPeriod(ValueError):
    """`text` is not a period, or is ambiguous. `formats` are the formats that would resolve it."""

    def __init__(self, text: str, reason: str, formats: Collection[str] = ()) -> None:
        super().__init__(reason)
        self.text, self.formats = text, list(formats)


def named_periods(label: str) -> list[str]:
    """The periods in the names of a file, its folders and its sheet. One like `period_07` wins over dates."""
    name = label.lower()
    if found := _IN_NAME[0].findall(name) + [re.sub(r"\D", "", n) for n in _NUMBERED_NAME.findall(name)]:
        return sorted({str(int(number)) for number in found})
    sheet = name.rpartition("[")[2] if name.endswith("]") else ""
    found = next(filter(None, (form.findall(text) for text in (sheet, name) for form in _IN_NAME[1:])), [])
    return sorted({re.sub("[_/ ]", "-", text).title() for text in found})


def is_numbered(label: str) -> bool:
    """Whether a name holds a period like `period_07`."""
    return bool(_IN_NAME[0].search(label.lower()) or _NUMBERED_NAME.search(label.lower()))


def without_periods(label: str) -> str:
    for form in (_NUMBERED_NAME, *_IN_NAME):
        label = re.sub(form.pattern, "", label, flags=re.IGNORECASE)
    return label


def without_clock(text: str) -> str:
    return CLOCK.sub("", text)


def read_periods(texts: Collection[str], period_format: str | None = None) -> dict[str, Period]:
    """Parse periods together, since one date such as 31/01/2021 shows the order of all others."""
    found: dict[str, Period] = {}
    open_dates: dict[str, dict[str, Period]] = {}
    ends_in_years = all(re.fullmatch(r"\d\d?20\d\d", text) for text in texts) and not all(
        re.fullmatch(f"{_YEAR}..", text) for text in texts
    )
    are_weeks = any(_is_past_december(text, ends_in_years) for text in texts)
    excel_days = {} if period_format else _excel_days(texts)
    for text in sorted(texts):
        words = _words(f"{text[:-4]} {text[-4:]}" if ends_in_years else text)
        if period_format and (period := _formatted(text, period_format)):
            found[text] = period
        elif period_format and not re.fullmatch(r"\d{4}-\d\d-\d\d", without_clock(text)):
            raise UnreadPeriod(text, f'does not match period_format = "{period_format}" under [input]')
        elif period := excel_days.get(text) or _plain(words, are_weeks):
            found[text] = period
        elif readings := _readings(words, text):
            open_dates[text] = readings
        else:
            raise UnreadPeriod(
                text,
                "is not a whole number from 0 up, a month, an ISO week or a date; write it like 7, 2021-03, "
                '2021-W14 or 2021-03-31, or describe it under [input], like period_format = "%d/%m/%Y"',
            )
    found |= _settled(open_dates)
    _check_one_kind(found)
    return found


def read_days(texts: Collection[str], period_format: str | None) -> dict[str, date]:
    """As `read_periods`, for texts that must all be days.

    They may be patients' dates, so an error's message quotes none, unless the error has `formats`.
    """
    for text in sorted(texts):
        period = (period_format and _formatted(text, period_format)) or _plain(_words(text), False)
        if period.kind != DAY if period else not period_format and not _readings(_words(text), text):
            raise UnreadPeriod(text, NO_DATE)
    return {
        text: found.end_date for text, found in read_periods(texts, period_format).items() if found.end_date
    }


def is_period(text: str, period_format: str | None) -> bool:
    """Whether text can be parsed as a period, even if the order of day and month is ambiguous."""
    words = _words(text)
    return bool(
        (period_format and _formatted(text, period_format)) or _plain(words, False) or _readings(words, text)
    )


def _words(text: str) -> str:
    if re.fullmatch(r"-.*|\d+[.,]\d", text):  # October, stored as the number 2021.10, would pass for January
        return ""
    return " ".join(re.findall(r"[0-9]+|[^\W\d_]+", without_clock(text).lower()))


def _excel_days(texts: Collection[str]) -> dict[str, Period]:
    """Read numbers like 44286 as Excel's day numbers, if all the numeric texts are in that range."""
    numbers = {text: int(found[1]) for text in texts if (found := re.fullmatch(r"(\d{1,18})(\.\d+)?", text))}
    if not numbers or not all(number in _EXCEL_DAYS for number in numbers.values()):
        return {}
    days = {text: EXCEL_ORIGIN + timedelta(number) for text, number in numbers.items()}
    # 43021 is also 30 April 2021, without its first zero. Two digits for a year are taken up to 2039.
    for form in ("%d%m%y", "%m%d%y"):
        if all((short := _formatted(text, form)) and 20100000 < short.id < 20400000 for text in numbers):
            reason = (
                f"may be Excel's number for {days[min(days)]}, or a date with no separators; write it like "
                f'2021-03-31, or if it is the latter, set period_format = "{form}" under [input]'
            )
            raise UnreadPeriod(min(days), reason, [form])
    return {text: _of(DAY, day.year, day.month, day.day) for text, day in days.items()}


def _is_past_december(text: str, ends_in_year: bool) -> bool:
    found = re.fullmatch(r"(\d\d)\d{4}" if ends_in_year else rf"{_YEAR} (\d\d)", _words(text))
    return found is not None and int(found[1]) > 12


def _of(kind: str, year: int, number: int, day: int = 1) -> Period:
    """Raises ValueError if the calendar has no such period."""
    year += 0 if year > 99 else 2000 if year < 69 else 1900
    if kind == DAY:
        return Period(DAY, year * 10_000 + number * 100 + day, date(year, number, day))
    if kind == WEEK:
        # A year that ends on a Wednesday has a week 53 in the CDC's calendar, though not in ISO's.
        extra = number == 53 and date(year, 12, 31).weekday() == calendar.WEDNESDAY
        end = date.fromisocalendar(year, number - extra, 7) + timedelta(weeks=extra)
        return Period(WEEK, year * 100 + number, end)
    month = number * 3 if kind == "quarter" else number
    return Period(MONTH, year * 100 + month, date(year, month, calendar.monthrange(year, month)[1]))


def _plain(words: str, are_weeks: bool) -> Period | None:
    """Parse text that has only one possible reading."""
    if number := _NUMBERED.fullmatch(words):
        digits = number[1]
        with suppress(ValueError):
            if re.fullmatch(rf"{_YEAR}\d{{4}}", digits):
                return _of(DAY, int(digits[:4]), int(digits[4:6]), int(digits[6:]))
        return None if _COMPACT.fullmatch(digits) else Period(NUMBER, int(digits))
    for kind, form in _FORMS:
        if found := re.fullmatch(form, words):
            parts = found.groupdict()
            is_week = kind == MONTH and are_weeks and words.replace(" ", "").isdigit()
            with suppress(ValueError, KeyError):
                place = int(parts["n"]) if "n" in parts else _MONTH_OF[parts["name"]]
                return _of(WEEK if is_week else kind, int(parts["y"]), place, int(parts.get("d", 1)))
    return None


def _readings(words: str, text: str) -> dict[str, Period]:
    """The possible days of an ambiguous date such as 01/02/2021, by the format that gives each."""
    found = _COMPACT.fullmatch(words) or re.fullmatch(r"(\d\d?) (\d\d?) ((?:19|20)?\d\d)", words)
    if not found:
        return {}
    readings, numbers = {}, found.groups()
    for order, places in _ORDERS.items():
        year, month, day = (numbers[place] for place in places)
        if order[1] != "y" or ("-" in text and len(year) == len(day) == 2):
            with suppress(ValueError):
                readings[order] = _of(DAY, int(year), int(month), int(day))
    return readings


def _settled(open_dates: dict[str, dict[str, Period]]) -> dict[str, Period]:
    orders = list(_ORDERS)
    for text, readings in open_dates.items():
        if not (orders := [order for order in orders if order in readings]):
            raise UnreadPeriod(
                text, "has its day and month in another order than other dates; write all alike"
            )
    for text, readings in open_dates.items():
        if len({readings[order] for order in orders}) > 1:
            mark = re.sub(r"\d", "", without_clock(text))[:1]
            year = "%Y" if re.search(r"\d{4}", text) else "%y"
            formats = [re.sub("[/-]", mark, order).replace("%Y", year) for order in orders]
            days = " or ".join(f"{readings[order].end_date:%d %B %Y}".lstrip("0") for order in orders)
            choices = " or ".join(f'period_format = "{each}"' for each in formats)
            raise UnreadPeriod(text, f"may be {days}; set {choices} under [input]", formats)
    return {text: readings[orders[0]] for text, readings in open_dates.items()}


def _formatted(text: str, form: str) -> Period | None:
    kind = DAY if re.search("%[dj]", form) else WEEK if "%V" in form else MONTH
    if text.isdecimal():  # a spreadsheet drops the zero of 01122021
        text = text.zfill(len(date(2021, 12, 20).strftime(form)))
    for candidate in (text, without_clock(text)):
        with suppress(ValueError, re.error):
            if kind == WEEK:
                # As a day of the year, strptime takes any week's number, and leaves the calendar to `_of`.
                found = datetime.strptime(candidate, form.replace("%G", "%Y").replace("%V", "%j"))
                return _of(WEEK, found.year, found.timetuple().tm_yday)
            found = datetime.strptime(candidate, form)
            return _of(kind, found.year, found.month, found.day)
    return None


def _check_one_kind(found: dict[str, Period]) -> None:
    """Refuse a mixture of units, whose ids would not sort by time. 202103 may stand for 2021-03."""
    if all(text.isdecimal() and int(text) == period.id for text, period in found.items()):
        return
    dated = {period.kind: text for text, period in found.items() if period.kind != NUMBER}
    for text, period in found.items():
        for kind, example in dated.items():
            if period.kind == NUMBER and kind != DAY and len(str(period.id)) == 6:
                with suppress(ValueError):
                    period = found[text] = _of(kind, *divmod(period.id, 100))
            if period.kind == NUMBER:
                raise UnreadPeriod(
                    example, f'is not a whole number, as "{text}" is; write every period alike'
                )
            if period.kind != kind:
                reason = f'is a {period.kind}, but "{example}" is a {kind}; write every period alike'
                raise UnreadPeriod(text, reason)
