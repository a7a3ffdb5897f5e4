"""What reading a study's input yields."""

from collections.abc import Collection
from dataclasses import dataclass, field

import polars as pl

from surveillance_platform.inputs.columns import CLASS, FILE, ROW
from surveillance_platform.tables import PAIR, inputs

# The roles of `StudyData.other_flags`. None is ever taken as a control by `"rest"`.
NO_CONTROL = "no_control"
NO_OUTCOME = "no_outcome"  # a total, or a second spelling or relative of an outcome of interest
CONTROL_OF_OTHERS = "control_of_others"  # a list gives it as a control, but only for other exposures
PERIODS = pl.Schema({"period_id": pl.Int64(), "label": pl.String(), "end_date": pl.Date()})
# What a profile is held against, where that is known: the comparison's events, those that they lead one to
# expect, and the ratio of everyone's days. None depends on `observed`, so they can be shared beside its mask.
COMPARISON = ("comparator_observed", "comparator_observed_max", "comparator_expected", "time_ratio")
COUNTS = pl.Schema(
    {"database_id": pl.String(), **inputs.PAIR_COUNTS.schema, **dict.fromkeys(COMPARISON, pl.Float64())}
)
DIAGNOSTICS = pl.Schema({"period_id": pl.Int64(), **inputs.PAIR_DIAGNOSTICS.schema})
COLUMNS = pl.Schema(dict.fromkeys(("file", "heading", "read_as"), pl.String()))
# An exposure has a class from `period_id` until its next row; null means from the start. `exposure_id` is the
# target of its comparisons, and `ancestor_id` the concept of a CDM that the class was taken from.
CLASSES = pl.Schema(
    {"exposure_id": pl.String(), "period_id": pl.Int64()}
    | dict.fromkeys((CLASS, "ancestor_id", FILE), pl.String())
    | {ROW: pl.Int64()}
)
# For each cell of dose, age and sex: the events and the person-days on each day since the dose.
ONSET = pl.Schema(
    dict.fromkeys(PAIR, pl.String())
    | dict.fromkeys(("cell", "day", "observed"), pl.Int32())
    | {"days": pl.Float64()}
)
# For each definition, by `rule`: each id `found` by one of its "codes" or "exclude", or null for none;
# the rows that "where" leaves out; and those that are "counted".
MATCHES = pl.Schema(
    dict.fromkeys(("section", "name", "rule", "code", "found"), pl.String()) | {"rows": pl.Int64()}
)
# For the tree scan: a node, each of its parents, and its name.
LINKS = pl.Schema(dict.fromkeys(("outcome_id", "parent_id", "outcome_name"), pl.String()))
# Each code's events in patient records, which count at the periods from `since` to before `until`. A row with
# a `day` is for the scan of days. In any other, `observed` of the `trials` events are in the risk window.
DIAGNOSES = pl.Schema(
    dict.fromkeys(PAIR, pl.String())
    | dict.fromkeys(("since", "until", "day"), pl.Int64())
    | dict.fromkeys(("observed", "expected", "trials"), pl.Float64())
)
UNLIMITED = 1e18  # trials, which make a binomial count a Poisson one


@dataclass(frozen=True)
class StudyData:
    """Validated input. Each frame has the columns of its table, and is sorted by that table's key."""

    likelihoods: pl.DataFrame
    roles: pl.DataFrame = field(default_factory=inputs.INPUT_ROLES.empty)
    exposure_names: pl.DataFrame = field(default_factory=inputs.EXPOSURE_NAMES.empty)
    outcome_names: pl.DataFrame = field(default_factory=inputs.OUTCOME_NAMES.empty)
    issues: pl.DataFrame = field(default_factory=inputs.INPUT_ISSUES.empty)
    files: pl.DataFrame = field(default_factory=inputs.INPUT_FILES.empty)
    # Every exposure and outcome that has a row of data, even if all its rows were left out.
    exposure_ids: frozenset[str] = frozenset()
    outcome_ids: frozenset[str] = frozenset()
    other_flags: pl.DataFrame = field(default_factory=inputs.INPUT_ROLES.empty)
    comparisons: pl.DataFrame = field(default_factory=inputs.COMPARISONS.empty)
    classes: pl.DataFrame = field(default_factory=CLASSES.to_frame)
    periods: pl.DataFrame = field(default_factory=PERIODS.to_frame)
    # The rows of `pair_counts` for each database, one for each likelihood.
    counts: pl.DataFrame = field(default_factory=COUNTS.to_frame)
    # The headings of tables of data and lists. `read_as` is null for one that was not used.
    columns: pl.DataFrame = field(default_factory=COLUMNS.to_frame)
    attrition: pl.DataFrame = field(default_factory=inputs.RECORD_ATTRITION.empty)
    # The rows of `pair_diagnostics` at every period.
    diagnostics: pl.DataFrame = field(default_factory=DIAGNOSTICS.to_frame)
    matches: pl.DataFrame = field(default_factory=MATCHES.to_frame)
    # For following up the last period. Each subgroup has the columns of `likelihoods` and of `counts`.
    onset: pl.DataFrame = field(default_factory=ONSET.to_frame)
    subgroups: pl.DataFrame = field(default_factory=pl.DataFrame)
    # Only from patient records with `[scan]`; and the links only from a CDM's vocabulary.
    diagnoses: pl.DataFrame = field(default_factory=DIAGNOSES.to_frame)
    links: pl.DataFrame = field(default_factory=LINKS.to_frame)

    @property
    def flags(self) -> pl.DataFrame:
        """`roles`, and the outcomes that the input shows to be no controls."""
        return pl.concat([self.roles, self.other_flags])

    @property
    def is_undated(self) -> bool:
        """Whether the input gives no period."""
        return self.periods["label"].has_nulls()

    def exposures_of(self, ids: Collection[str]) -> list[str]:
        """These exposures, and every comparison that has one of them as its target."""
        return [*ids, *self.comparisons.filter(pl.col("target_id").is_in(list(ids)))["exposure_id"]]
