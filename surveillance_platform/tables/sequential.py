"""Tables of the sequential tests, and of the calibration behind them."""

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    DATABASE,
    EXPOSURE,
    INTEGER,
    NUMBER,
    NUMBERS,
    OUTCOME,
    PERIOD,
    TEXT,
    Column,
    Table,
)

LARGE_ERROR = 0.25
SHARED_BELOW = 0.01
CRITICAL_SCORES = (0.0, 1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 7.0)

_STATUS = Column("status", TEXT, "`ok`, `no_data` or `few_controls`. Only `ok` is tested at this period.")
_SCORE = Column("score", NUMBER, "The normal score of this period's calibrated, one-sided p-value.")

SYSTEMATIC_ERROR = Table(
    "systematic_error",
    "The size of each exposure's bias, and how far it is shared, as the calibrated test sees them.",
    key=(PERIOD, DATABASE, EXPOSURE),
    values=(
        Column("status", TEXT, "`ok`, or `few_controls`, which leaves the rest null."),
        Column(
            "expected_absolute_error",
            NUMBER,
            f"Mean absolute bias of a new pair's log rate ratio (EASE). Over {LARGE_ERROR}, the run warns.",
        ),
        Column(
            "exposure_correlation", NUMBER, "Mean correlation of its controls' scores with other exposures'."
        ),
        Column("database_correlation", NUMBER, "The same, with its own in the other databases."),
        Column(
            "shared_p_value",
            NUMBER,
            f"Against no such correlation anywhere in this period. Under {SHARED_BELOW}, the bias is shared.",
        ),
    ),
)

CALIBRATED_SCORES = Table(
    "calibrated_scores",
    "Each pair's evidence at one period alone, from which `sequential_tests` follows.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(
        _STATUS,
        _SCORE,
        Column(
            "information", NUMBER, "Its likelihood's curvature with no effect: for counts, the events due."
        ),
        Column("bias_sd", NUMBER, "The spread of the bias that its databases share."),
        Column("sibling_correlation", NUMBER, "Mean correlation of the controls' scores between exposures."),
        Column(
            "detectable",
            NUMBERS,
            f"The log rate ratios with an 80% chance of each of these scores: {str(CRITICAL_SCORES)[1:-1]}.",
        ),
        Column("observed", NUMBER, "For MaxSPRT: events among the exposed, over all databases."),
        Column("expected", NUMBER, "For MaxSPRT: events expected at a rate ratio of 1."),
        Column("events", NUMBER, "For MaxSPRT against a comparator: events in both groups."),
        Column("person_time", NUMBER, "For MaxSPRT against a comparator: exposed person-time."),
        Column("comparator_person_time", NUMBER, "For MaxSPRT against a comparator: its person-time."),
        Column("null_mean", NUMBER, "For calibrated MaxSPRT: the mean of the controls' normal bias."),
        Column("null_sd", NUMBER, "For calibrated MaxSPRT: its SD."),
        Column("upper_limit", NUMBER, "The log of `rate_ratio_limit` in `sequential_tests`."),
    ),
)

SEQUENTIAL_TESTS = Table(
    "sequential_tests",
    "Each pair of interest's calibrated test, and MaxSPRT, at each period, from the data up to that period.",
    key=(PERIOD, EXPOSURE, OUTCOME),
    values=(
        _STATUS,
        Column("look", INTEGER, "n, for the exposure's nth period."),
        Column(
            "p_value", NUMBER, "The least alpha at which it has signalled by now; null until it is tested."
        ),
        Column("q_value", NUMBER, "Benjamini and Hochberg's adjustment of `p_value`, over all pairs so far."),
        Column("signal", BOOLEAN, "Whether it has signalled, at this period or an earlier one."),
        Column("evidence_stands", BOOLEAN, "Whether it is past the boundary at its latest test."),
        _SCORE,
        Column("boundary", NUMBER, "The score that signals at this period."),
        Column("weight", NUMBER, "Multiplies alpha: over 1 if other exposures show a risk of this outcome."),
        Column(
            "detectable_rate_ratio",
            NUMBER,
            "The least that would pass this boundary with 80% power, given the bias; null if none would.",
        ),
        Column("alpha_spent", NUMBER, "The chance of a false alarm so far. It passes alpha after `looks`."),
        Column("expected_false_alarms", NUMBER, "Over all the study's pairs so far, if none has an effect."),
        Column("maxsprt_signal", BOOLEAN, "Whether MaxSPRT has signalled by now; null without counts."),
        Column("calibrated_maxsprt_signal", BOOLEAN, "The same when calibrated; null also without controls."),
        Column("current_p_value", NUMBER, "The least alpha whose boundary this period's score passes."),
        Column(
            "rate_ratio_limit",
            NUMBER,
            "The rate ratio under which data so low has a chance of 2.5%, given the bias; null if none has.",
        ),
    ),
    partitioned=False,
)
