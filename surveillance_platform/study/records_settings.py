"""The `[records]` section: from patient records to each period's likelihoods."""

import re
from contextlib import suppress
from datetime import date, datetime
from itertools import combinations
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BeforeValidator, Field, Strict, StrictStr, field_validator

from surveillance_platform.study.section import Count, Id, Integer, Section

INBOX, AGE, SEX = "inbox", "age", "sex"
RISK, CONTROL, OTHER = "risk", "control", "other"
OLDEST = 130
_MOST_DAYS = 50_000
# With the CDM's concepts. The numbers 0, 1 and 2 are not here, since sources disagree on them.
_SEXES = dict.fromkeys(("male", "man", "men", "8507"), "m")
_SEXES |= dict.fromkeys(("female", "woman", "women", "8532"), "f")
_AFTER_END = re.compile(r"end(?:_date)?(?: ?\+ ?(\d{1,4}))?")
_VARIABLE = re.compile(r"\$\{(\w+)\}")
_ADDRESS = re.compile(r"://|\$|;[\w ]+=|\b(host|server|password|pwd|dbname) *=", re.IGNORECASE)
# The keys that only some designs read.
_READ_BY = {
    "control_window": ("scri", "concurrent"),
    "other_windows": ("sccs",),
    "history": ("historical",),
    "strata": ("historical", "concurrent"),
    "age_cuts": ("historical", "concurrent", "sccs"),
    "age_cuts_days": ("historical", "concurrent", "sccs"),
    "season": ("sccs",),
}


class Bound(NamedTuple):
    """A window's first or last day: `days` after the exposure's date, or after its end date."""

    from_end: bool
    days: int

    @classmethod
    def of(cls, written: int | str) -> "Bound":
        found = _AFTER_END.fullmatch(written) if isinstance(written, str) else None
        return cls(True, int(found[1] or 0)) if found else cls(False, int(written))

    def is_always_before(self, other: "Bound") -> bool:
        return self.from_end <= other.from_end and self.days < other.days


class Window(NamedTuple):
    kind: str
    first: Bound
    last: Bound


def _to_window(value: Any) -> tuple[int | str, ...]:
    def is_bound(each: Any) -> bool:
        return bool(_AFTER_END.fullmatch(each)) if isinstance(each, str) else type(each) is int

    if not isinstance(value, list | tuple) or len(value) != 2 or not all(map(is_bound, value)):
        raise ValueError('a window is its first and last day, like [1, 28], [1, "end"] or [1, "end+7"]')
    first, last = map(Bound.of, value)
    if first > last:
        raise ValueError("its first day is after its last")
    if max(abs(first.days), abs(last.days)) > _MOST_DAYS:
        raise ValueError(f"its days must be within {_MOST_DAYS:,} of the exposure")
    return tuple(value)


def _to_date(value: Any) -> date:
    with suppress(ValueError):
        value = date.fromisoformat(value) if isinstance(value, str) else value
    if not isinstance(value, date) or isinstance(value, datetime) or not 1800 < value.year < 2200:
        raise ValueError("a date is written like 2021-01-31")
    return value


def _to_names(value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names or not all(isinstance(each, str) for each in names):
        raise ValueError("it takes a name in quotes, or a list of them")
    return tuple(names)


def column_key(name: str) -> str:
    """One spelling for each column of the people."""
    return SEX if name.lower() == "gender" else name.lower()


def value_key(column: str, value: str) -> str:
    """One spelling for each value of such a column: `M`, `male` and the CDM's 8507 are alike."""
    text = value.strip().lower()
    return _SEXES.get(text, text) if column == SEX else text


def _to_people(written: Any) -> dict[str, tuple[Any, ...]]:
    if not isinstance(written, dict):
        raise ValueError('it is written like { sex = "M", age = [12, 29] }')
    people: dict[str, tuple[Any, ...]] = {}
    for name, value in written.items():
        column, values = column_key(name), tuple(value) if isinstance(value, list | tuple) else (value,)
        if column in people:
            raise ValueError(f"it names {column} twice")
        if column == AGE:
            are_years = len(values) == 2 and all(type(each) is int for each in values)
            if not are_years or not 0 <= values[0] <= values[1]:
                raise ValueError(f"age is the youngest and the oldest, like [12, 29] or [65, {OLDEST}]")
        elif not values or not all(isinstance(each, str | int) for each in values):
            raise ValueError("each column takes a value in quotes, or a list of them")
        people[column] = values
    return people


Names = Annotated[tuple[str, ...], BeforeValidator(_to_names)]
Day = Annotated[date, Strict(), BeforeValidator(_to_date)]
Days = Annotated[Integer, Field(ge=0, le=_MOST_DAYS)]
WrittenWindow = Annotated[tuple[int | str, int | str], BeforeValidator(_to_window)]


class RecordsSettings(Section):
    """How to turn patient records into likelihoods."""

    design: Literal["historical", "scri", "concurrent", "sccs"] | None = Field(
        default=None,
        description='`"historical"`, `"scri"`, `"concurrent"` or `"sccs"`. Required to read patient records.',
    )
    source: StrictStr = Field(
        default=INBOX,
        description='The inbox; a folder or a file, such as a DuckDB file; or `"${NAME}"`, for PostgreSQL at '
        "the address in that environment variable.",
    )
    start: Day | None = Field(
        default=None, description="Exposures count from this day. Default: all, or all after `history`."
    )
    end: Day | None = Field(
        default=None, description="The last day to use. Default: the end of the data's last whole period."
    )
    every: Literal["month", "week", "once"] = Field(
        default="month", description='The length of a period: `"month"` or `"week"`; or `"once"`, for one.'
    )
    risk_window: WrittenWindow = Field(
        default=(1, 28),
        description='First and last day at risk, from day 0, the exposure\'s. `"end"` is its `end_date`.',
    )
    control_window: WrittenWindow = Field(
        default=(29, 56),
        description="`scri` and `concurrent`: the days that the risk window is held against.",
    )
    other_windows: tuple[WrittenWindow, ...] = Field(
        default=(), description="`sccs`: windows that each get a rate of their own."
    )
    history: tuple[Day, Day] | None = Field(
        default=None, description="`historical`: the first and last day of the background rates."
    )
    strata: tuple[StrictStr, ...] = Field(
        default=(), description='`historical` and `concurrent`: `"age"`, and columns of the people.'
    )
    age_cuts: tuple[Annotated[Count, Field(le=OLDEST)], ...] = Field(
        default=(), description="Ages in years, each of which starts a band."
    )
    age_cuts_days: tuple[Days, ...] = Field(default=(), description="The same in days, for young children.")
    season: Literal["month", "quarter"] | None = Field(
        default=None, description='`sccs`: give each `"month"` or `"quarter"` of the year a rate of its own.'
    )
    run_in_days: Days = Field(default=365, description="Days of observation before a day counts.")
    gap_days: Days = Field(
        default=0, description="A gap of up to so many days between a person's spells counts as observed."
    )
    washout_days: Days | None = Field(
        default=None,
        description="An event does not count within so many days after another of its outcome. 0: every "
        "event counts. Default: only a person's first.",
    )
    lag_days: Days = Field(default=0, description="Leave out so many days at the end of each period.")
    doses: tuple[Id, ...] | None = Field(
        default=None, description="Monitor only exposures with these values of `dose`. Default: all."
    )
    people: Annotated[dict[str, tuple[Any, ...]], BeforeValidator(_to_people)] | None = Field(
        default=None,
        description="A subgroup, by age at the dose and by columns of the people, like "
        '`{ sex = "M", age = [12, 29] }`.',
    )
    confirmed: StrictStr | None = Field(
        default=None,
        description="A file from `surveil cases` with its column `confirmed` filled in, by its path from the "
        "study's folder. Of its outcomes, only the confirmed events count.",
    )
    exposure_table: Names | None = Field(
        default=None,
        description='CDM: the table of exposures, such as `"results.cohort"`, or a list of tables. Default: '
        "wherever their ids have rows.",
    )
    outcome_table: Names | None = Field(default=None, description="CDM: the same for events.")
    cdm_schema: Names | None = Field(
        default=None, description="The schema or folder of the CDM to read, where the source holds several."
    )

    @field_validator("age_cuts", "age_cuts_days")
    @classmethod
    def _rising(cls, cuts: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(cuts)))

    def check_source(self) -> None:
        if self.design is None and self._written():
            raise ValueError('design is required: "historical", "scri", "concurrent" or "sccs"')
        if self.variable is None and _ADDRESS.search(self.source):
            raise ValueError(
                "source cannot hold an address, as the settings are published. Put it in an environment "
                'variable, and write source = "${CDM_URL}"'
            )

    def check_design(self) -> None:
        """Apart from validation, since beside `[[analyses]]` this section holds only what they inherit."""
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start ({self.start}) is after end ({self.end})")
        if self.doses == ():
            raise ValueError("doses is empty; leave it out to monitor all")
        self._check_ages()
        self._check_windows()
        if self.design == "historical":
            self._check_history()

    def _written(self) -> list[str]:
        fields = RecordsSettings.model_fields
        return [key for key, field in fields.items() if getattr(self, key) != field.default]

    def _check_ages(self) -> None:
        has_cuts = bool(self.age_cuts or self.age_cuts_days)
        if self.age_cuts and self.age_cuts_days:
            raise ValueError("give age_cuts or age_cuts_days, not both")
        if self.design in _READ_BY["strata"] and AGE in map(str.lower, self.strata) and not has_cuts:
            raise ValueError('strata has "age", which needs its bands, like age_cuts = [18, 40, 65]')

    def _check_windows(self) -> None:
        if (first := self.windows[0].first).from_end or first.days < 0:
            raise ValueError("risk_window must start a fixed number of days after the exposure, from 0 up")
        for one, other in combinations(self.windows, 2):
            if not (one.last.is_always_before(other.first) or other.last.is_always_before(one.first)):
                hint = '; after one that runs to "end", write a window like ["end+1", "end+28"]'
                raise ValueError(
                    f"the {one.kind} window and {'an' if other.kind == OTHER else 'the'} {other.kind} window "
                    f"overlap, and a day can be in only one{hint if self.needs_end_date else ''}"
                )

    def _check_history(self) -> None:
        if self.history is None:
            raise ValueError('design = "historical" needs history, like [2019-01-01, 2019-12-31]')
        if self.history[0] > self.history[1]:
            raise ValueError("history ends before it starts")
        if (first := self.start or self.end) and first <= self.history[1]:
            raise ValueError(f"history must end before {'start' if self.start else 'end'} ({first})")

    @property
    def variable(self) -> str | None:
        """The environment variable that holds the address of the source, if that is a server."""
        found = _VARIABLE.fullmatch(self.source)
        return found[1] if found else None

    @property
    def windows(self) -> list[Window]:
        """The windows of the design, with the risk window first."""
        written = [(RISK, self.risk_window)]
        written += [(CONTROL, self.control_window)] if self.design in _READ_BY["control_window"] else []
        written += [(OTHER, each) for each in self.other_windows] if self.design == "sccs" else []
        return [Window(kind, *map(Bound.of, bounds)) for kind, bounds in written]

    @property
    def needs_end_date(self) -> bool:
        return any(window.last.from_end for window in self.windows)

    @property
    def needs_age(self) -> bool:
        return self.has_bands or AGE in (self.people or {})

    @property
    def ages(self) -> tuple[int, int]:
        """The youngest and the oldest age of `people`, in whole years."""
        youngest, oldest = (self.people or {}).get(AGE, (0, OLDEST))
        return youngest, min(oldest, OLDEST)

    @property
    def chosen(self) -> dict[str, list[str]]:
        """The other columns of `people`, with the values that it keeps, each as `value_key` spells it."""
        people = {column: values for column, values in (self.people or {}).items() if column != AGE}
        return {column: [value_key(column, str(each)) for each in own] for column, own in people.items()}

    @property
    def has_bands(self) -> bool:
        """Whether ages are cut in bands: there are age cuts, and no list of strata that leaves age out."""
        is_left_out = self.design != "sccs" and self.strata and AGE not in map(str.lower, self.strata)
        return bool(self.age_cuts or self.age_cuts_days) and self.design != "scri" and not is_left_out

    @property
    def stratum_columns(self) -> list[str]:
        columns = map(column_key, self.strata if self.design in _READ_BY["strata"] else ())
        return [column for column in dict.fromkeys(columns) if column != AGE]

    @property
    def unread(self) -> list[str]:
        """The keys that are set, and that the design does not read."""
        unread = [key for key in self._written() if self.design not in _READ_BY.get(key, (self.design,))]
        cuts = [key for key in self._written() if key.startswith("age_cuts") and not self.has_bands]
        return list(dict.fromkeys([*unread, *cuts]))
