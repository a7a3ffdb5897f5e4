"""Tables of the sequential tests, and of the calibration behind them."""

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

BORROWED = "borrowed"
LARGE_ERROR = 0.25
SHARED_BELOW = 0.01
MOST_NAMED = 5
CRITICAL_SCORES = (0.0, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 7.0)
LIMIT_SCORES = (1.96, 2.25, 2.5, 2.75, 3.0, 3.5, 4.0, 5.0)

_STATUS = Column("status", TEXT, "`ok`, or `no_data` if it is not tested at this period.")
_SCORE = Column("score", NUMBER, "The normal score of this period's one-sided p-value.")
_ASSUMED = Column(
    "bias_assumed",
    BOOLEAN,
    "Whether any of its data has under `min_controls` controls, so rests on the prior.",
)
_EFFECTIVE = Column(
    "effective_analyses", NUMBER, "Divides alpha: the independent tests that its pair's analyses amount to."
)
EVIDENCE = (
    _SCORE,
    Column("information", NUMBER, "Its likelihood's curvature with no effect: for counts, expected events."),
    Column("bias_sd", NUMBER, "The spread of the bias that its databases share."),
    _ASSUMED,
    Column("n_databases", INTEGER, "The databases that report it; 1 unless they are pooled."),
    Column(
        "detectable",
        NUMBERS,
        f"The log rate ratios with an 80% chance of each of these scores: {str(CRITICAL_SCORES)[1:-1]}.",
    ),
    Column("log_rr", NUMBER, "The log of `rate_ratio` in `sequential_tests`."),
    Column("lower_limit", NUMBER, "The log of `rate_ratio_lower`."),
    Column("upper_limit", NUMBER, "The log of `rate_ratio_upper`."),
    Column("upper_limits", NUMBERS, f"That limit at each of these normal scores: {str(LIMIT_SCORES)[1:-1]}."),
    Column("limit_information", NUMBER, "Its likelihood's curvature at `upper_limit`."),
    Column(
        "database_limit", NUMBER, "When pooling: the highest 99.9% lower limit of any one database's log_rr."
    ),
)

SYSTEMATIC_ERROR = Table(
    "systematic_error",
    "The size of each exposure's bias, and how far it is shared, as the calibrated test sees them.",
    key=(PERIOD, DATABASE, EXPOSURE),
    values=(
        Column(
            "status",
            TEXT,
            f"`ok`; `few_controls` where the bias is mostly assumed; or `{BORROWED}` where it comes mostly "
            "from a wider analysis.",
        ),
        Column(
            "expected_absolute_error",
            NUMBER,
            f"Mean absolute bias of a new pair's log rate ratio (EASE). Over {LARGE_ERROR}, the run warns.",
        ),
        Column(
            "exposure_correlation", NUMBER, "Mean correlation of its controls' scores with other exposures'."
        ),
        Column("database_correlation", NUMBER, "The same, with this exposure's controls in other databases."),
        Column(
            "shared_p_value",
            NUMBER,
            f"Tests for any such correlation in this period. Under {SHARED_BELOW}, the bias is shared.",
        ),
        Column("n_positive_controls", INTEGER, "Positive controls that calibrate the exposure's intervals."),
    ),
)

CALIBRATED_SCORES = Table(
    "calibrated_scores",
    "Each pair's evidence at one period alone, from which `sequential_tests` follows.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(
        _STATUS,
        *EVIDENCE,
        Column("sibling_correlation", NUMBER, "Mean correlation of the controls' scores between exposures."),
        Column("observed", NUMBER, "For MaxSPRT: events among the exposed, over all databases."),
        Column("expected", NUMBER, "For MaxSPRT: events expected at a rate ratio of 1."),
        Column("events", NUMBER, "For MaxSPRT against a comparator: events in both groups."),
        Column("person_time", NUMBER, "For MaxSPRT against a comparator: exposed person-time."),
        Column("comparator_person_time", NUMBER, "For MaxSPRT against a comparator: its person-time."),
        Column("null_mean", NUMBER, "For calibrated MaxSPRT: the mean of the controls' normal bias."),
        Column("null_sd", NUMBER, "For calibrated MaxSPRT: its SD."),
        Column("doubt", TEXT, "As in `pair_counts`."),
        PAIR_EXPOSURE,
        _EFFECTIVE,
        EXPOSURE_CLASS,
    ),
)

CONTROL_SCORES = Table(
    "control_scores",
    "The negative controls, scored as the pairs of interest are. They show which exposures share their bias.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(_SCORE, Column("bias_share", NUMBER, "The share of the score's variance that is bias.")),
)

RELATED_EXPOSURES = Table(
    "related_exposures",
    "What the calibrated test has learned of each two exposures in one analysis, by each period. "
    "MaxSPRT learns nothing.",
    key=(PERIOD, EXPOSURE, Column("other_exposure_id", TEXT, "Another exposure.")),
    values=(
        Column("relatedness", NUMBER, "The probability that they share their effects, over all outcomes."),
        Column(
            "bias_correlation", NUMBER, "The correlation of their controls' scores, shrunk for its noise."
        ),
    ),
    partitioned=False,
)

SEQUENTIAL_TESTS = Table(
    "sequential_tests",
    "Each pair of interest's test and rate ratio at each period, from the data up to that period. The test "
    'is MaxSPRT under `test = "maxsprt"`, and otherwise the calibrated one.',
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(
        _STATUS,
        Column("look", INTEGER, "The period's place among the exposure's periods, from 1."),
        Column(
            "p_value", NUMBER, "The least alpha at which it has signalled by now; null until it is tested."
        ),
        Column(
            "q_value", NUMBER, "Its pair's least `p_value`, adjusted over all pairs (Benjamini and Hochberg)."
        ),
        Column("signal", BOOLEAN, "Whether it has signalled, at this period or an earlier one."),
        Column(
            "evidence_stands",
            BOOLEAN,
            "Whether it is past the boundary, or was until its data fell in doubt.",
        ),
        _SCORE,
        Column("boundary", NUMBER, "The score that a pair must reach to signal at this period."),
        Column(
            "weight", NUMBER, "Multiplies alpha: over 1 if related exposures show a risk of this outcome."
        ),
        Column(
            "detectable_rate_ratio",
            NUMBER,
            "The least rate ratio with 80% power to pass this boundary, given the bias; null if none has.",
        ),
        Column(
            "alpha_spent", NUMBER, "Its pair's chance of a false alarm so far. It passes alpha after `looks`."
        ),
        Column("expected_false_alarms", NUMBER, "False alarms to expect so far, if no pair has an effect."),
        Column("maxsprt_signal", BOOLEAN, "Whether MaxSPRT has signalled by now; null without counts."),
        Column("calibrated_maxsprt_signal", BOOLEAN, "The same when calibrated; null also without controls."),
        Column("current_p_value", NUMBER, "The least alpha whose boundary this period's score passes."),
        Column(
            "rate_ratio_limit",
            NUMBER,
            "Rate ratios above this are ruled out, at 97.5% over all looks; null if none is, or in `doubt`.",
        ),
        Column("rate_ratio", NUMBER, "The test's own estimate: 0 with no events, null with no information."),
        Column("rate_ratio_lower", NUMBER, "The lower end of its 95% interval."),
        Column("rate_ratio_upper", NUMBER, "The upper end of its 95% interval, which may be infinite."),
        _ASSUMED,
        Column("doubt", TEXT, "Why its data at this period is in doubt; null if it is not."),
        Column("log_likelihood_ratio", NUMBER, 'Under `test = "maxsprt"`: the test statistic.'),
        Column("critical_value", NUMBER, 'Under `test = "maxsprt"`: the value that it must reach to signal.'),
        Column("alpha", NUMBER, "The alpha that is in force at this period."),
        PAIR_EXPOSURE,
        _EFFECTIVE,
        Column(
            "support", NUMBER, "The chance of an effect that the other exposures predict, if there are any."
        ),
        Column(
            "leaned_on",
            pl.List(TEXT),
            f"If `weight` is over 1.1: up to {MOST_NAMED} exposures that raised it, the strongest first.",
        ),
        Column("signal_alone", BOOLEAN, "Whether it would have signalled by now with a `weight` of 1."),
    ),
    partitioned=False,
)
