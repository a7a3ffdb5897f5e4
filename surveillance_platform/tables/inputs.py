"""Tables of what came in, and of which pairs enter each period."""

from dataclasses import replace

import polars as pl

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    DATABASE,
    EXPOSURE,
    EXPOSURE_CLASS,
    INTEGER,
    NUMBER,
    NUMBERS,
    OUTCOME,
    PAIR_EXPOSURE,
    PERIOD,
    TEXT,
    Column,
    Table,
)

CONTROL = "negative_control"
OF_INTEREST = "outcome_of_interest"
POSITIVE = "positive_control"
DEGENERATE_RATIO = 50
DEGENERATE = f"its rate ratio is over {DEGENERATE_RATIO}-fold from both 1 and the median control's"
"""The `reason` for which such a control is left out."""

_ROLE = Column("role", TEXT, f"`{CONTROL}` or `{OF_INTEREST}`.")
_TRUE_SIZE = Column("true_effect_size", NUMBER, "For a positive control: the rate ratio that was injected.")
_SOURCE = replace(DATABASE, description="The database, where the input names one.")
_WIDER = Column("wider_exposure_id", TEXT, "For a subgroup: the comparison whose bias it draws on.")
_PATTERN = pl.Struct({"exposure_ids": pl.List(TEXT), "observed": NUMBER, "expected": NUMBER})

LIKELIHOODS = Table(
    "likelihoods",
    "Each pair's cumulative likelihood, in the exact form that is fitted. Columns of other shapes are null.",
    key=(PERIOD, _SOURCE, EXPOSURE, OUTCOME),
    values=(
        Column(
            "shape",
            TEXT,
            "`counts`, `comparator`, `estimate`, `profile` or `overlap`. Counts whose plain sum would "
            "mislead become a profile.",
        ),
        Column("observed", NUMBER, "Events among the exposed; for a masked count, the least it can be."),
        Column("observed_max", NUMBER, "The most that a masked count can be; null when the count is exact."),
        Column("expected", NUMBER, "Events expected at a rate ratio of 1."),
        Column("person_time", NUMBER, "Exposed person-time."),
        Column("comparator_observed", NUMBER, "Events in the comparator; if masked, the least it can be."),
        Column("comparator_observed_max", NUMBER, "The most that a masked comparator count can be."),
        Column("comparator_person_time", NUMBER, "The comparator's person-time."),
        Column("log_rr", NUMBER, "An estimate of the log rate ratio."),
        Column("se_log_rr", NUMBER, "Its standard error."),
        Column("point", NUMBERS, "A profile's log rate ratios: at least 3, strictly rising."),
        Column("value", NUMBERS, "The log likelihood at each point."),
        Column("gradient", NUMBERS, "Its slope at each point, where the input gives it."),
        Column(
            "patterns",
            pl.List(_PATTERN),
            "For `overlap`: each set of simultaneous exposures that includes this one, with its counts, "
            "sorted by `exposure_ids`. `observed` and `expected` are their totals.",
        ),
    ),
)

PAIR_COUNTS = Table(
    "pair_counts",
    "Each pair's cumulative counts, added up over strata and databases. Null where the input gives none.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(
        Column("observed", NUMBER, "Events among the exposed; with masked counts, the least they can be."),
        Column("observed_max", NUMBER, "The most that a masked count of events can be; null if it is exact."),
        Column(
            "expected",
            NUMBER,
            "Events expected at a rate ratio of 1; against a comparator, at its rate in each stratum and "
            "period. Null where rows with no events are absent.",
        ),
        Column("doses", NUMBER, "Doses given."),
        Column("person_days", NUMBER, "Exposed person-time, where its heading gives the unit."),
        Column("comparator_observed", NUMBER, "Events in the comparison; if masked, the least they can be."),
        Column("doubt", TEXT, "Why the pair's input is suspect; null if it is not."),
        Column("risk_days", NUMBER, "From patient records: the days at risk that `observed` is counted on."),
        Column(
            "comparator_days", NUMBER, "From patient records: the days that `comparator_observed` covers."
        ),
        Column("risk_days_left_out", NUMBER, "Days at risk left out as another dose's day or risk window."),
        Column("comparator_days_left_out", NUMBER, "Days of the comparison left out for the same reason."),
        Column("same_day_doses", NUMBER, "Doses given on the same day as another monitored exposure."),
        Column(
            "compared_doses",
            NUMBER,
            "`doses`, less the share of their days at risk that is not compared or not yet recorded.",
        ),
    ),
)

DIAGNOSTICS = {
    "fatal_share": "it often ends observation, as a fatal outcome does, so its planned windows are compared",
    "end_of_observation": "its rate differs in the last 30 days of observation, so an event may end it",
    "days_compared": "most of its days at risk have no comparison, or are shared with another dose",
    "events_left_out": "its events are more frequent on the days at risk that could not be compared",
    "pre_exposure": "its rate differs just before a dose, so an event may change who is given one",
    "time_trend": "its rate changes over calendar time by enough to bias the comparison",
    "time_stability": "its rate is not stable over calendar time",
    "rare_outcome": "it is too common for a self-controlled design that counts only first events",
}
"""The `doubt` that a pair gets when it fails each diagnostic. If it fails several, it gets the first."""

PAIR_DIAGNOSTICS = Table(
    "pair_diagnostics",
    "From patient records: whether the design's assumptions hold at the last period. Otherwise empty.",
    key=(
        EXPOSURE,
        OUTCOME,
        Column("diagnostic", TEXT, f"One of {', '.join(f'`{each}`' for each in DIAGNOSTICS)}."),
    ),
    values=(
        Column("value", NUMBER, "A rate ratio or a share; null if there is nothing to judge by."),
        Column("passed", BOOLEAN, "If not, the pair rules nothing out, and its signal carries the reason."),
    ),
    partitioned=False,
)

LIKELIHOOD_GRID = Table(
    "likelihood_grid",
    "Each pair's log likelihood on a grid: a profile's own points, or 41 points from log 0.1 to log 10.",
    key=(PERIOD, _SOURCE, EXPOSURE, OUTCOME, Column("point", NUMBER, "A log rate ratio.")),
    values=(Column("value", NUMBER, "The log likelihood, less its highest value on the grid."),),
)

PAIR_ESTIMATES = Table(
    "pair_estimates",
    "What each pair's own likelihood says, with no prior and no correction for bias.",
    key=(PERIOD, _SOURCE, EXPOSURE, OUTCOME),
    values=(
        Column(
            "log_rr",
            NUMBER,
            "Maximum-likelihood log rate ratio; null if no peak is known, as at zero events.",
        ),
        Column("se_log_rr", NUMBER, "Its standard error, from the curvature at the peak."),
        Column("log_rr_lower", NUMBER, "Lower end of the 95% likelihood interval; null if unbounded."),
        Column("log_rr_upper", NUMBER, "Upper end of the 95% likelihood interval; null if unbounded."),
        Column("log_likelihood_ratio", NUMBER, "Compares the most likely rate ratio of at least 1 with 1."),
        Column(
            "beyond_grid",
            NUMBER,
            "For a profile that is highest at an end of its grid: that end, beyond which `log_rr` lies.",
        ),
    ),
)

MONITORED_SET = Table(
    "monitored_set",
    "Which pairs enter each period's fit, in which role, and why the others do not.",
    key=(PERIOD, DATABASE, EXPOSURE, OUTCOME),
    values=(
        replace(_ROLE, description=f"`{CONTROL}`, `{POSITIVE}` or `{OF_INTEREST}`."),
        Column("included", BOOLEAN, "Whether the pair's likelihood enters the fit."),
        Column("reason", TEXT, "Why the pair is included, or left out."),
        Column("informative", BOOLEAN, "For a control: whether it rules out a tenfold bias, either way."),
        _TRUE_SIZE,
        Column(
            "reported_period_id", INTEGER, "The period of its data: an earlier one if a database is late."
        ),
        PAIR_EXPOSURE,
        _WIDER,
        EXPOSURE_CLASS,
    ),
)

INPUT_ROLES = Table(
    "input_roles",
    "Roles that the input itself flags. Those in `study.toml` win over them.",
    key=(replace(EXPOSURE, description="The exposure; null when the flag holds for all."), OUTCOME),
    values=(_ROLE, _TRUE_SIZE),
    partitioned=False,
)

EXPOSURE_NAMES = Table(
    "exposure_names",
    "Names of exposures, where the input gives them.",
    key=(EXPOSURE,),
    values=(Column("exposure_name", TEXT, "The exposure's name."),),
    partitioned=False,
)

OUTCOME_NAMES = Table(
    "outcome_names",
    "Names of outcomes, where the input gives them.",
    key=(OUTCOME,),
    values=(Column("outcome_name", TEXT, "The outcome's name."),),
    partitioned=False,
)

COMPARISONS = Table(
    "comparisons",
    "What was fitted as each exposure. A column is null where the input does not have it.",
    key=(EXPOSURE,),
    values=(
        Column("target_id", TEXT, "The exposure's id in the input, which several comparisons may share."),
        Column("method", TEXT, "The study design."),
        Column("analysis_id", TEXT, "The analysis."),
        Column("comparator_id", TEXT, "What the target is compared with."),
        Column("nesting_cohort_id", TEXT, "The cohort that both are drawn from, or `none`."),
        Column("risk_window", TEXT, "The risk window; in a case series, its `covariate_analysis_id`."),
        Column("description", TEXT, "The comparison in words, with the names that the input gives."),
        PAIR_EXPOSURE,
        _WIDER,
    ),
    partitioned=False,
)

RECORD_ATTRITION = Table(
    "record_attrition",
    "In a study of patient records: how many each rule left out, at the last period. Otherwise empty.",
    key=(
        Column("analysis_id", TEXT, "The name of the analysis; null if the study has no `[[analyses]]`."),
        Column("step", INTEGER, "The row's place, from 0."),
    ),
    values=(
        Column("rule", TEXT, "`Read` first and `Used` last. Between them, each rule that left anything out."),
        Column("people", INTEGER, "People."),
        Column("doses", INTEGER, "Doses of the monitored exposures."),
        Column("events", INTEGER, "Events of the monitored outcomes."),
    ),
    partitioned=False,
)

_FILE = Column("file", TEXT, "The file's path within the inbox, or within the source of the records.")

INPUT_FILES = Table(
    "input_files",
    "The files that were read.",
    key=(_FILE,),
    values=(
        Column("sha256", TEXT, "Hash of the file's content; for a table on a server, of the likelihoods."),
        Column("bytes", INTEGER, "The file's size."),
        Column("shapes", TEXT, "What the file holds."),
        Column("rows", INTEGER, "Rows kept from it."),
    ),
    partitioned=False,
)

INPUT_ISSUES = Table(
    "input_issues",
    "Everything in the input that was repaired, left out or found suspect.",
    key=(
        _FILE,
        Column("row", INTEGER, "The row, as an editor or spreadsheet numbers it; null for a whole file."),
        Column("message", TEXT, "What was found, and what was done about it."),
    ),
    values=(Column("severity", TEXT, "`info`, `warning`, or `left_out` when data was not used."),),
    partitioned=False,
)
