"""The columns that the reader knows. This is the one place where a heading is recognised."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache

from surveillance_platform.errors import SettingsError
from surveillance_platform.study.input_settings import InputSettings
from surveillance_platform.tables import LOOK
from surveillance_platform.tables.declaration import EXPOSURE_CLASS

# Where a row came from.
FILE = "source_file"
ROW = "source_row"
# The prefix of every unrecognised column, so that its name cannot collide with one of ours.
OTHER = "+"

CLASS = EXPOSURE_CLASS.name
ANALYSIS = ("method", "analysis_id")
# What an exposure is compared with. Each combination has a bias of its own.
CONTRAST = ("comparator_id", "nesting_cohort_id", "risk_window")
# What can tell apart two likelihoods of one pair and period, broadest first.
VARIANTS = (
    *ANALYSIS,
    *CONTRAST,
    "target_comparator_id",
    "covariate_id",
    "exposures_outcome_set_id",
    "database_id",
)
COUNTS = ("observed", "comparator_observed")
PERSON_TIMES = ("person_time", "comparator_person_time")
CURVES = ("point", "value", "gradient")
# The numbers that a likelihood is made of, and those that some of them can be worked out from.
MEASURES = (*COUNTS, *PERSON_TIMES, *CURVES, "expected", "log_rr", "se_log_rr", "log_likelihood")
# Counts in the row of a profile are no part of its likelihood, and go to `pair_counts` under these names.
BESIDE_PROFILE = {name: f"profile_{name}" for name in (*COUNTS, "expected")}
RATIO = ("rr", "ci_95_lb", "ci_95_ub")
NUMBERS = (*MEASURES, *RATIO, "doses", "risk_window_days", "background_rate")
TRUTHS = ("true_effect_size", "true_log_rr", "ground_truth")
ROLE_FLAGS = ("negative_control", "positive_control", "outcome_of_interest")
FLAGS = (*ROLE_FLAGS, "variable_of_interest", "unblind", "unblind_for_evidence_synthesis", "is_meta_analysis")
NAMES = (
    *("exposure_name", "outcome_name", "cohort_name", "concept_name", "era_name"),
    *("database_name", "cdm_source_name", "covariate_analysis_name", "description", "label"),
)
_OTHERS = (
    *("exposure_ids", "target_id", "era_id", "covariate_analysis_id", "year", "end_date", "rate"),
    *("cohort_definition_id", "cohort_id", "concept_id", "effect_size", "calibrated_log_rr"),
    *("interaction_covariate_id", "evidence_synthesis_analysis_id", "outcome_cohort_definition_id"),
    *("table_name", "column_name", "field_name", "doubt"),
)
KNOWN = frozenset((*LOOK, *VARIANTS, *NUMBERS, *TRUTHS, *FLAGS, *NAMES, CLASS, *_OTHERS))
# What `[input] columns` may also name, for line lists.
_OF_RECORDS = (
    *("person_id", "start_date", "birth_date", "birth_year", "sex", "dose", "recorded_date"),
    *("exposure_date", "exposure_end_date", "event_date", "birth_month", "birth_day", "end_reason"),
    *("death_date", "death_year", "death_month", "death_day", "died"),
)
_BY_LETTERS = {name.replace("_", ""): name for name in KNOWN}

_EVENT = "(event|adverseevent|ae|aesi|diagnosis|condition|endpoint)"
_PRODUCT = "(vaccine|drug|product|medicine|medication|treatment)"
_EVENTS = "(cases|events|outcomes|count)"
_COMPARATOR = "(comparator|comparison|control|unexposed|counterfactual|reference)"
_TIME = "(person(time)?(years|days)(atrisk)?|(years|days)atrisk|py|pyrs|pyears)"
_LEVEL = "(95|95ci|ci95|ci|cl)?"
_ESTIMATE = "(rr|irr|hr|or|rateratio|incidencerateratio|hazardratio|oddsratio|relativerisk|riskratio)"
_PER = (
    r"(?:per)?(?P<scale>10*k?|1e\d|1?million)?(?:person|patient|p)?(?P<unit>y(?:ea)?r?s?|d(?:ays?)?|doses?)?"
)
_RATE = f"(?:incidencerate|incidence|rate|ir){_PER}"
# Synonyms for each column, as patterns of their letters, best first. They count only if the header lacks
# the column's own name. Two headings that match one pattern are ambiguous, and the user must choose.
_SHORT = {
    "gradient": "derivative",
    "period_id": "period",
    "exposure_id": "exposure",
    "outcome_id": "outcome",
    "database_id": "database",
}
_USUAL = {
    "exposure_id": (f"{_PRODUCT}(id|code)", f"{_PRODUCT}(type|brand)?"),
    "outcome_id": (f"{_EVENT}(id|code)|outcomecode", _EVENT),
    "exposure_name": (f"{_PRODUCT}name",),
    CLASS: (
        f"({_PRODUCT}|exposure|vax)class(name)?|classof{_PRODUCT}",
        f"({_PRODUCT}|exposure)class(id|code)",
        f"(therapeutic|pharmacologic(al)?|pharm){_PRODUCT}?class(name)?",
        "atc(level)?[1-4]?(class|(sub)?group)(name|code)?",
    ),
    "outcome_name": (f"{_EVENT}name",),
    "period_id": (
        "periodi",  # SAS transport files keep eight characters
        "(iso|epi|mmwr|calendar|year)?(week|wk)(no|num|number)?",
        "(calendar|year|report|reporting)?month(no|num|number|year)?",
        "(year)?quarter",
        "look(id|no|num|number)?",
        "(week|month|period)end(ing)?(date)?",
        "(data)?cut(off)?(date)?|asof(date)?|datathrough",
        "(report|analysis|look)?date",
        "(week|month|period)(start|starting|beginning|commencing)(date)?",
    ),
    "year": ("(iso|epi|mmwr|calendar)year|yr",),
    "database_id": ("datasource|db",),
    "method": ("(study)?design",),
    "analysis_id": ("analysis",),
    "comparator_id": ("comparator", "comparator(name|cohort|cohortid|group|drug|vaccine)"),
    "nesting_cohort_id": ("nestingcohort|nestingid|indicationid", "indication"),
    "risk_window": ("riskwindowid|riskinterval|riskperiod", "window", "timeatrisk", "tar|tarid"),
    "observed": (
        f"(observed|obs){_EVENTS}?|nobserved|nobs|exposureoutcomes",
        "(n|num|numberof)?(cases|events)|(case|event)count|exposed(cases|events)",
        "count",
    ),
    "expected": (f"(expected|exp){_EVENTS}?|nexpected",),
    "person_time": ("(exposure|exposed|risk)(person)?(days|years|time)", "person(time)?days(atrisk)?", _TIME),
    "comparator_observed": (f"{_COMPARATOR}({_EVENTS}|observed)",),
    "comparator_person_time": (f"{_COMPARATOR}({_TIME}|days|years|persontime)",),
    "log_rr": (f"(log|ln){_ESTIMATE}",),
    "se_log_rr": (f"se(log|ln){_ESTIMATE}|(log|ln){_ESTIMATE}se", "se|stderr|stderror|standarderror"),
    "rr": (_ESTIMATE,),
    "ci_95_lb": (f"{_ESTIMATE}?{_LEVEL}(lower|low|lb|lcl|lci|ll)(bound|limit)?{_LEVEL}|conflow",),
    "ci_95_ub": (f"{_ESTIMATE}?{_LEVEL}(upper|high|ub|ucl|uci|ul)(bound|limit)?{_LEVEL}|confhigh",),
    "doses": ("(n|num|numberof|total)doses|doses(administered|given)|dosecount", "vaccinations"),
    "risk_window_days": ("(risk)?(window|interval)(days|length|lengthdays)",),
    "background_rate": (f"(?:background|baseline|expected|historical|reference|bg){_RATE}",),
    "rate": (_RATE,),
    "negative_control": ("(is)?neg(ative)?(control|ctrl)(outcome)?(flag|yn)?",),
    "positive_control": ("(is)?pos(itive)?(control|ctrl)(outcome)?(flag|yn)?",),
    "outcome_of_interest": ("(is)?(outcome)?ofinterest|isaesi",),
    "true_effect_size": (f"true(effect|{_ESTIMATE})", "targeteffectsize"),
    "true_log_rr": (f"truelog{_ESTIMATE}",),
    "concept_id": ("outcomeconceptid",),
}
USUAL = frozenset(_USUAL)
_ROLE_HEADING = re.compile("(outcome|event|control)?(role|type|category|class|kind|status|group)")
_FLAG_HEADING = re.compile("(is)?(control|ctrl|nc|nco)(outcome)?(flag|yn)?")
_STRATUM_HEADING = re.compile(
    "age|sex|gender|^dose|dose(no|num|number)?$|site|cent(er|re)|region|^state|province|county|country"
    "|race|ethnic|strat|hospital|clinic|practice|partner"
)
DAYS_IN_YEAR = 365.25
PER_DOSE = 0.0


@lru_cache(maxsize=4096)
def letters(text: str) -> str:
    """Text without its case, spaces or punctuation: `Outcome ID` and `outcomeId` are both `outcomeid`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text[:200]).casefold()))


@lru_cache(maxsize=4096)
def _meaning(bare: str) -> tuple[str, int]:
    """The column that a heading stands for, and its rank: 0 for the name proper, 1 for its short form."""
    if bare in _BY_LETTERS:
        return _BY_LETTERS[bare], 0
    for name, short in _SHORT.items():
        if bare == short:
            return name, 1
    for name, patterns in _USUAL.items():
        for rank, pattern in enumerate(patterns, start=2):
            if re.fullmatch(pattern, bare):
                return name, rank
    return OTHER + bare if bare else "", 0


def usual_headings(name: str) -> tuple[str, ...]:
    """The patterns of a column's other headings, best first."""
    return (_SHORT[name], *_USUAL[name]) if name in _SHORT else _USUAL[name]


def other(heading: str) -> str:
    """The name of a column that is given no meaning."""
    return OTHER + letters(heading)


def meaning_of(heading: str, *, usual: bool = True) -> str:
    """The column that a heading would be if it stood alone."""
    name, rank = _meaning(letters(heading))
    return name if usual or rank < 2 else other(heading)


def column_for(key: str, written: Mapping[str, str]) -> str | None:
    """The column that a setting names, by its heading or by its meaning. `written` has their headings."""
    by_heading = (name for name, heading in written.items() if letters(heading) == letters(key))
    return next(by_heading, meaning_of(key) if meaning_of(key) in written else None)


def may_hold_roles(heading: str) -> bool:
    return _ROLE_HEADING.fullmatch(letters(heading)) is not None


def may_flag_controls(heading: str) -> bool:
    return _FLAG_HEADING.fullmatch(letters(heading)) is not None


def is_of_eumaeus(header: Iterable[str]) -> bool:
    """Whether these are the headings of EUMAEUS's `estimate` table, which also has counts."""
    return "counterfactualoutcomes" in map(letters, header)


def is_usual_stratum(heading: str) -> bool:
    return _STRATUM_HEADING.search(re.sub("average|coverage|percentage", "", letters(heading))) is not None


class Headings:
    """Maps a table's headings to our column names, under a study's `[input]` settings."""

    def __init__(self, settings: InputSettings) -> None:
        self.settings = settings
        stated = [(letters(heading), letters(key)) for key, heading in settings.columns.items()]
        # Line lists may use one heading for two things, each in a table of its own.
        self.shared = {heading for heading, key in stated if dict(stated)[heading] != key}
        self._respelled = {heading: key for heading, key in stated if heading not in self.shared}
        self._ignored = set(map(letters, settings.ignore))
        self._strata = set(map(letters, settings.strata))
        if unknown := [
            key for key in settings.columns if meaning_of(key) not in KNOWN and key not in _OF_RECORDS
        ]:
            raise SettingsError(
                f"[input] columns has the key {unknown[0]}, which is no column that can be read. Write ours "
                'on the left and yours on the right, like columns = { observed = "cases" }'
            )

    def names(self, header: Sequence[str], usual: Collection[str] = USUAL) -> list[str]:
        """Each heading's column name, or "" if it is ignored. Synonyms count only for `usual` columns."""
        found = [self._ranked(cell, usual) for cell in header]
        best: dict[str, int] = {}
        for name, rank in found:
            best[name] = min(rank, best.get(name, rank))
        if "exposure_ids" in best and best.get("exposure_id", 0) > 0:
            best["exposure_id"] = 0
        pairs = zip(header, found, strict=True)
        return [name if rank == best[name] else other(cell) for cell, (name, rank) in pairs]

    def _ranked(self, cell: str, usual: Collection[str]) -> tuple[str, int]:
        bare = letters(cell)
        if bare in self._respelled:
            return _meaning(self._respelled[bare])[0], -1
        if bare in self._ignored:
            return "", 0
        name, rank = _meaning(bare)
        return (other(cell), 0) if bare in self._strata or (rank > 1 and name not in usual) else (name, rank)

    def is_stated(self, heading: str) -> bool:
        """Whether a heading is the column's own name or is set in `columns`, and is not a mere synonym."""
        return self._ranked(heading, USUAL)[1] < 2

    def spelling(self, heading: str) -> str:
        return self._respelled.get(letters(heading), letters(heading))

    def days_in_unit(self, heading: str) -> float | None:
        """The unit of a column of person-time, if its heading says."""
        bare = f"{self.spelling(heading)} {letters(heading)}"
        found = re.search("(days)|years|py", bare)
        return None if found is None else 1.0 if found[1] else DAYS_IN_YEAR

    def rate_unit(self, heading: str) -> tuple[float, float | None]:
        """A rate's denominator: how many persons, and for how many days each.

        The days are `PER_DOSE` for a rate per dose, and None if the heading does not say.
        """
        found = re.search(f"{_RATE}$", self.spelling(heading))
        scale, unit = (found["scale"] or "1", found["unit"] or "") if found else ("1", "")
        size = 1e6 if scale.endswith("million") else float(scale.replace("k", "000"))
        return size, PER_DOSE if unit.startswith("dose") else {"y": DAYS_IN_YEAR, "d": 1.0}.get(unit[:1])
