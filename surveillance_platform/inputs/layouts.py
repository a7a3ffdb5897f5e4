"""Which kind of table a header belongs to.

The OHDSI layouts follow `resultsDataModelSpecification.csv` of CohortMethod and SelfControlledCaseSeries,
and `resultsModelSpecs.csv` of EUMAEUS.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from surveillance_platform.inputs.columns import (
    ANALYSIS,
    CLASS,
    CONTRAST,
    KNOWN,
    MEASURES,
    RATIO,
    ROLE_FLAGS,
    TRUTHS,
    USUAL,
    VARIANTS,
    Headings,
    is_of_eumaeus,
    is_usual_stratum,
    letters,
    may_flag_controls,
    may_hold_roles,
)
from surveillance_platform.tables import LOOK, PAIR

# In order of preference, for a row that has the columns of several.
SHAPES = {
    "profile": ("point", "value"),
    "counts": ("observed", "expected"),
    "comparator": ("observed", "person_time", "comparator_observed", "comparator_person_time"),
    "estimate": ("log_rr", "se_log_rr"),
}
SUMMED = ("counts", "comparator")  # the shapes whose rows can be added up
# For a table with none of those shapes: the columns that a shape can be worked out from, best first.
_DERIVED = (
    ("counts", ("observed", "person_time", "background_rate")),
    ("counts", ("observed", "doses", "background_rate")),
    ("estimate", RATIO),
    ("counts", ("observed", "person_time")),
    ("counts", ("observed", "doses")),
)
_OHDSI_PROFILE = {"log_rr": "point", "log_likelihood": "value"}
_CM_KEYS = (("target_comparator_id", "outcome_id"), ("target_id", "comparator_id", "outcome_id"))
_SCCS_KEY = ("exposures_outcome_set_id", "covariate_id")
_DATA_KEYS = (
    ("overlap", ("exposure_ids", "outcome_id")),
    ("pairs", ("exposure_id", "outcome_id")),
    *(("cm", key) for key in _CM_KEYS),
    ("sccs", _SCCS_KEY),
)
# What serves as the id in a table that has none.
_IN_PLACE_OF = {"exposure_id": ("target_id", "exposure_name"), "outcome_id": ("outcome_name",)}
_LISTED_AS = ("cohort_id", "cohort_definition_id", "concept_id", "+id", "+negativecontrolid")
_LISTED_BY_NAME = ("outcome_name", "cohort_name", "concept_name", "+name")
_TIME = ("period_id", "year", "end_date")
_COMPANIONS = (
    *(
        (f"{package}_diagnostics_summary", (*key, flag))
        for flag in ("unblind_for_evidence_synthesis", "unblind")
        for package, key in (("cm", _CM_KEYS[0]), ("cm", _CM_KEYS[1]), ("sccs", _SCCS_KEY))
    ),
    *(("cm_target_comparator_outcome", (*key, "true_effect_size")) for key in _CM_KEYS),
    ("sccs_covariate", (*_SCCS_KEY, "era_id", "covariate_analysis_id")),
    ("sccs_covariate_analysis", ("covariate_analysis_id", "variable_of_interest")),
    ("sccs_exposure", ("exposures_outcome_set_id", "era_id", "true_effect_size")),
    ("sccs_exposures_outcome_set", ("exposures_outcome_set_id", "outcome_id")),
    ("sccs_era", ("era_id", "era_name")),
    ("cohort_definition", ("cohort_definition_id", "cohort_name")),
)
_COMPANION_EXTRAS = (*VARIANTS, "period_id", "outcome_of_interest", "covariate_analysis_name")
# Tables that describe one thing, and so name no outcome: the columns needed, and the others that are read.
_DESCRIPTIONS = (
    ("cm_target_comparator", ("target_comparator_id", "target_id", "comparator_id"), ("nesting_cohort_id",)),
    ("databases", ("database_id", "cdm_source_name"), ()),
    ("databases", ("database_id", "database_name"), ("is_meta_analysis",)),
    ("analyses", ("analysis_id", "description"), ("method",)),
    ("periods", ("period_id", "end_date"), ("label",)),
    ("periods", ("period_id", "label"), ()),
)
_OF_AN_OUTCOME = {"outcome_id", "target_comparator_id", "exposures_outcome_set_id", "covariate_id"}
_NAMED = (("exposure_id", "exposure_name"), ("exposure_id", CLASS), ("outcome_id", "outcome_name"))
# Lists of outcomes that have their role from their name.
LISTS = {
    "positive_control_outcome": re.compile("^positivecontrol|positivecontroloutcome"),
    "negative_control_outcome": re.compile(
        r"(?<!count)(?<!non)(?<!and)(?<!with)neg(ative)?(control|ctrl)"
        r"|^(control(outcome|list)?s?|ncs?|ncos?)(csv|tsv|txt|xlsx)?$"
    ),
    "outcome_of_interest": re.compile("^outcomes?ofinterest"),
}
_NOT_NEEDED = {"interaction_covariate_id", "evidence_synthesis_analysis_id", "outcome_cohort_definition_id"}
DATA_KINDS = frozenset({"overlap", "pairs", "cm", "sccs", "list"})
# In these tables any column may change the meaning of a row, so every column is read.
WHOLE_KINDS = frozenset({*DATA_KINDS, *LISTS, "outcomes", "names", "rates"})
UNUSED = "unused"
# A table of amounts with no events is a projection. Only a plan reads it.
PROJECTION, AMOUNTS = "projection", frozenset({"expected", "doses", "person_time"})


@dataclass(frozen=True)
class Layout:
    """A kind of table. `names` has the column of each cell of its header, and `read` those with a meaning."""

    kind: str
    names: Sequence[str] = ()
    read: frozenset[str] = frozenset()
    key: tuple[str, ...] = ()
    shapes: tuple[str, ...] = ()
    # The columns that the table's one shape is worked out from, if it lacks its own.
    derived_from: tuple[str, ...] = ()


def recognise(header: Sequence[str], headings: Headings, label: str = "") -> Layout | None:
    """The layout of a table with this header, or None if it has none."""
    every = headings.names(header)
    is_specification = "table_name" in every and {"column_name", "field_name"} & {*every}
    if is_specification or _NOT_NEEDED.intersection(every):
        return Layout(UNUSED)
    # A shape whose columns have their own names wins over one that needs synonyms, except in EUMAEUS.
    plain = headings.names(header, USUAL - {*MEASURES} | {"person_time"})
    layout = _data_layout(plain, headings)
    if layout is None or layout.derived_from or is_of_eumaeus(header):
        layout = _data_layout(every, headings)
    if layout := layout or _rates_layout(every):
        return layout
    if _is_projection(every):
        return Layout(PROJECTION)
    names = headings.names(header, {*PAIR, *sum(_NAMED, ()), *ROLE_FLAGS, *TRUTHS, "concept_id"})
    if {*names} & {*MEASURES}:
        return None
    has_counts = bool({*every} & {"observed", "expected", "doses", "rr"})
    return _list_layout(names, label, has_counts) or _companion_layout(names, has_counts)


def _layout(kind: str, names: Sequence[str], *read: str) -> Layout:
    return Layout(kind, names, frozenset(read).intersection(names))


def _renamed(names: Sequence[str], name: str, stand_ins: Sequence[str]) -> list[str]:
    """If `name` is absent, give it to the first of `stand_ins` that is present."""
    chosen = next((each for each in (name, *stand_ins) if each in names), name)
    return [name if each == chosen else each for each in names]


def _data_layout(names: Sequence[str], headings: Headings) -> Layout | None:
    present = {*names}
    if present >= {*_OHDSI_PROFILE} and "se_log_rr" not in present and not present >= {*SHAPES["profile"]}:
        names = [_OHDSI_PROFILE.get(name, name) for name in names]
    if not any({*names}.issuperset(key) for _, key in _DATA_KEYS):
        for name, stand_ins in _IN_PLACE_OF.items():
            names = _renamed(names, name, stand_ins)
    present = {*names}
    # EmpiricalCalibration's tables name the controls alone.
    is_of_one = "exposure_id" in headings.settings.model_fields_set or present & {*TRUTHS[1:]}
    keys = [*_DATA_KEYS, *([("pairs", ("outcome_id",)), ("pairs", ("exposure_id",))] if is_of_one else [])]
    for kind, key in keys:
        if not present.issuperset(key) or (key == ("exposure_id",) and not present & {*TRUTHS[1:]}):
            continue
        allowed = ["counts"] if kind == "overlap" else SHAPES
        shapes = tuple(shape for shape in allowed if present.issuperset(SHAPES[shape]))
        measures = [name for shape in shapes for name in SHAPES[shape]]
        derived: tuple[str, ...] = ()
        if not shapes and kind in ("pairs", "cm") and not present & {*SHAPES["comparator"][2:]}:
            shape, derived = next((each for each in _DERIVED if present.issuperset(each[1])), ("", ()))
            shapes, measures = ((shape,) if shape else ()), list(derived)
        if shapes:
            measures += ["gradient"] if "profile" in shapes else []
            if "observed" in measures and kind != "overlap":
                measures += ["doses", "person_time", "risk_window_days"]
                measures += ["comparator_observed"] if "profile" in shapes else []
            read = (*key, *_TIME, *VARIANTS, *measures, *_name_columns(present), *ROLE_FLAGS, *TRUTHS)
            layout = _layout(kind, names, *read, "database_name", "doubt", CLASS)
            return replace(layout, key=key, shapes=shapes, derived_from=derived)
    return None


def _is_projection(names: Sequence[str]) -> bool:
    """A table with any unknown column might be misspelled data, so does not count."""
    present = {*names}
    is_known = all(name in KNOWN or is_usual_stratum(name) for name in present - {""})
    is_of_exposure = present & {"exposure_id", *_IN_PLACE_OF["exposure_id"]}
    return is_known and bool(is_of_exposure and present & AMOUNTS) and not present & {*MEASURES} - AMOUNTS


def _rates_layout(names: Sequence[str]) -> Layout | None:
    """Background rates. A table that also has events is data, unless it has no exposure."""
    names = _renamed(_renamed(names, "background_rate", ["rate"]), "outcome_id", ["outcome_name"])
    present = {*names}
    has_measures = present & {"observed", "expected", "log_rr", "rr"}
    may_be_data = has_measures and present & {"period_id", "exposure_id", "exposure_name"}
    if not present >= {"outcome_id", "background_rate"} or may_be_data:
        return None
    return _layout(
        "rates",
        names,
        *LOOK,
        "year",
        "database_id",
        "analysis_id",
        "background_rate",
        "outcome_name",
        *ROLE_FLAGS,
    )


def list_name(label: str) -> str:
    """The letters of a file's, sheet's or object's own name, as `LISTS` matches them."""
    return letters(re.split(r"[/\[]", label)[-1])


def _list_layout(names: Sequence[str], label: str, has_counts: bool) -> Layout | None:
    """A list of outcomes, with roles from its name or its columns. `outcomes` is the latter kind."""
    own_name = list_name(label)
    kind = next((kind for kind, pattern in LISTS.items() if pattern.search(own_name)), None)
    if {*names} & {"exposures_outcome_set_id", "target_comparator_id", "period_id"}:
        return None
    names = _renamed(names, "true_effect_size", ["effect_size"])
    if kind is None:
        vague = {name for name in names if may_hold_roles(name) or may_flag_controls(name)}
        # Data whose measures are misspelled must not pass for a list.
        may_be_data = {*names} >= {*PAIR} and {*names} - KNOWN - vague - {""}
        has_roles = {*names} & {*ROLE_FLAGS, *TRUTHS} or (vague and not may_be_data)
        if not has_roles or has_counts or {*names} >= {*_CM_KEYS[1], "true_effect_size"}:
            return None
    elif "exposure" in own_name and "outcome_id" not in names:
        return None
    if kind or {*names} & {*ROLE_FLAGS, *TRUTHS}:
        by_name = (*_LISTED_BY_NAME, *(["negative_control"] if kind else []))
        names = _renamed(
            _renamed(names, "outcome_id", (*_LISTED_AS, *by_name)), "outcome_name", _LISTED_BY_NAME
        )
    names = _renamed(names, "exposure_id", ["target_id"])
    if "outcome_id" not in names:
        return None
    read = (*PAIR, *ANALYSIS, *CONTRAST, *_name_columns({*names}), *ROLE_FLAGS, *TRUTHS)
    return _layout(kind or "outcomes", names, *read)


def _companion_layout(names: Sequence[str], has_counts: bool) -> Layout | None:
    present = {*names}
    for kind, needed in _COMPANIONS:
        if present.issuperset(needed):
            return _layout(kind, names, *needed, *_COMPANION_EXTRAS)
    for kind, needed, optional in _DESCRIPTIONS:
        if present.issuperset(needed) and not present & _OF_AN_OUTCOME - {*needed} and not has_counts:
            return _layout(kind, names, *needed, *optional)
    # Data whose measures are misspelled must not pass for a list of names.
    may_be_data = "period_id" in present or (present >= {*PAIR} and present - KNOWN - {""})
    if CLASS in present:
        names = _renamed(names, "exposure_id", _IN_PLACE_OF["exposure_id"])
        may_be_data = may_be_data or (has_counts and not _name_columns(present - {CLASS}))
    if (named := _name_columns({*names})) and not may_be_data:
        return _layout("names", names, *named)
    return None


def _name_columns(present: set[str]) -> list[str]:
    return [name for named in _NAMED if present.issuperset(named) for name in named]


def what_is_missing(names: Sequence[str]) -> str:
    """For the error about a table with no layout: the columns that the nearest shape lacks."""
    present = set(names)
    exposure = "exposure_ids" if "exposure_ids" in present else "exposure_id"
    options = [*SHAPES.values(), tuple(_OHDSI_PROFILE), RATIO]
    options = [SHAPES["counts"]] if exposure == "exposure_ids" else options
    nearest = max(options, key=lambda needed: (len(present.intersection(needed)), -len(needed)))
    missing = [name for name in (exposure, "outcome_id") if name not in present]
    if any(present.issuperset(needed) for _, needed in _DERIVED) and missing:
        nearest = tuple(present)
    if present.intersection(nearest):
        return "it lacks " + " and ".join(missing + [name for name in nearest if name not in present])
    choices = "; or ".join(", ".join(needed) for needed in options)
    return f"beside {exposure} and outcome_id, a table of data needs {choices}"
