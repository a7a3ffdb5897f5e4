"""Tables of how each method performs on the study's own negative controls, held out and shifted."""

from dataclasses import replace

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    EXPOSURE,
    INTEGER,
    NUMBER,
    OUTCOME,
    TEXT,
    Column,
    Table,
)

SET_BY_ALPHA = ("maxsprt", "calibrated_maxsprt", "calibrated_p")
METHODS = ("signal_rule", "factor", "pairwise", "uncorrected", *SET_BY_ALPHA)
SCATTERED = "scattered"
SHARED = "shared"
CLASS = "class"

_METHOD = Column("method", TEXT, ", ".join(f"`{method}`" for method in METHODS) + ".")
_PATTERN = Column(
    "pattern",
    TEXT,
    f"`{SCATTERED}`: signals in unrelated pairs. `{SHARED}`: across an outcome's exposures. `{CLASS}`: "
    "across those of one class.",
)
_RATE_RATIO = Column("rate_ratio", NUMBER, "The true rate ratio; 1 for the null pairs beside the signals.")
_PAIRS = Column("n_pairs", INTEGER, "Distinct held-out pairs that have data at some period.")
_LIMIT = Column("false_alarm_limit", NUMBER, "The false-alarm rate, over all periods, not to be exceeded.")
_THRESHOLD = Column(
    "threshold",
    NUMBER,
    "The most lenient threshold within the limit: a probability, a log likelihood ratio for `uncorrected`, "
    "or 1 - alpha for a test.",
)
_ACCURACY = (
    Column("coverage", NUMBER, "Share of 95% intervals that hold the truth, at each pair's last period."),
    Column("rmse", NUMBER, "Root mean square error of the log rate ratio there, where it has an estimate."),
)


def _rate(name: str, meaning: str) -> tuple[Column, ...]:
    return (
        Column(name, NUMBER, meaning),
        Column(f"{name}_lower", NUMBER, "Lower end of its 95% interval, clustered by outcome."),
        Column(f"{name}_upper", NUMBER, "Upper end of its 95% interval, clustered by outcome."),
    )


_FALSE_ALARMS = _rate("false_alarm_rate", "Share of the null pairs that pass that threshold at some period.")

OPERATING_CHARACTERISTICS = Table(
    "operating_characteristics",
    "False alarms (rate ratio 1) and power of each method over all periods, with signals in scattered pairs.",
    key=(_METHOD, _RATE_RATIO),
    values=(
        _PAIRS,
        Column(
            "n_trials", INTEGER, "Those pairs, counted once for each replicate that gave them this ratio."
        ),
        *_rate("signal_rate", "Share of trials that signal at some period."),
        Column(
            "median_periods_to_signal",
            NUMBER,
            "Among trials that signal: the median n, where the signal came at the exposure's nth period.",
        ),
        *_ACCURACY,
        Column("n_blocked", INTEGER, "Trials that passed the threshold only with a status other than `ok`."),
    ),
    partitioned=False,
)

SHARED_OPERATING_CHARACTERISTICS = replace(
    OPERATING_CHARACTERISTICS,
    name="shared_operating_characteristics",
    description="As `operating_characteristics`, with each signal shared by all exposures of an outcome.",
)

CLASS_OPERATING_CHARACTERISTICS = replace(
    OPERATING_CHARACTERISTICS,
    name="class_operating_characteristics",
    description="The same, with each signal shared by a class. Empty if the exposures make no two classes.",
)

MATCHED_POWER = Table(
    "matched_power",
    "Power at equal false-alarm rates: each method's threshold is set on the null pairs beside the signals.",
    key=(_PATTERN, _METHOD, _LIMIT, replace(_RATE_RATIO, description="The true rate ratio.")),
    values=(
        _THRESHOLD,
        _FALSE_ALARMS[0],
        *_rate("power", "Share of the shifted pairs that pass it."),
        *_rate("gain", "`power`, less that of `signal_rule` on the same pairs."),
        Column("mean_power", NUMBER, "Power averaged over limits from 2% to 10%; the same at every limit."),
    ),
    partitioned=False,
)

SIGNAL_THRESHOLDS = Table(
    "signal_thresholds",
    "The threshold at which each method meets `[evaluate] false_alarm_rate`, beside scattered signals.",
    key=(_METHOD,),
    values=(_LIMIT, _THRESHOLD, *_FALSE_ALARMS),
    partitioned=False,
)

ESTIMATION_ERROR = Table(
    "estimation_error",
    "How close each method's estimates come to the truth, with the rate ratios taken together.",
    key=(_PATTERN, _METHOD, Column("pairs", TEXT, "`all` held-out pairs, or the true `signals` alone.")),
    values=(Column("n_trials", INTEGER, "Pairs, counted once for each replicate."), *_ACCURACY),
    partitioned=False,
)

TIME_TO_SIGNAL = Table(
    "time_to_signal",
    "How the signals of each method build up over the periods.",
    key=(
        _PATTERN,
        _METHOD,
        _RATE_RATIO,
        Column("look", INTEGER, "n, for the exposure's nth period. It is not a `period_id`."),
    ),
    values=_rate("signal_rate", "Share of trials that have signalled by the exposure's nth period."),
    partitioned=False,
)

CONTROL_CALIBRATION = Table(
    "control_calibration",
    "Whether the held-out controls appear null, at their last period. If so, `observed` is near `nominal`.",
    key=(_METHOD, Column("nominal", NUMBER, "A one-sided error rate.")),
    values=_rate("observed", "Share of null pairs whose probability of raised risk is over 1 - `nominal`."),
    partitioned=False,
)

EVALUATION_TRIALS = Table(
    "evaluation_trials",
    "What each method made of each held-out pair in each replicate. The other evaluation tables sum this up.",
    key=(
        _PATTERN,
        _METHOD,
        Column("replicate", INTEGER, "The placement of signals, from 0."),
        EXPOSURE,
        OUTCOME,
    ),
    values=(
        _RATE_RATIO,
        Column("highest_score", NUMBER, "On the threshold's scale, over the periods that could signal."),
        Column("first_look", INTEGER, "n, if it signalled at the exposure's nth period."),
        Column("blocked", BOOLEAN, "Whether it passed the threshold only with a status other than `ok`."),
        Column("log_rr", NUMBER, "At its last period: the mean of theta, or the peak for `uncorrected`."),
        Column("log_rr_lower", NUMBER, "Lower end of its 95% interval."),
        Column("log_rr_upper", NUMBER, "Upper end of its 95% interval."),
    ),
    partitioned=False,
)

EVALUATION_DESIGN = Table(
    "evaluation_design",
    "One row on the latest evaluation: what it was run on, how large it was, and what it left out.",
    key=(Column("input_hash", TEXT, "Hash of the input files that it read."),),
    values=(
        Column("settings", TEXT, "The settings that it depends on, as JSON."),
        Column("version", TEXT, "The platform's version."),
        Column("first_period_id", INTEGER, "The first period."),
        Column("last_period_id", INTEGER, "The last period."),
        Column("n_outcomes", INTEGER, "Negative control outcomes held out."),
        _PAIRS,
        Column("folds", INTEGER, "Groups of outcomes, held out in turn."),
        Column("replicates", INTEGER, "Placements of the signals, for each fold and pattern."),
        Column("n_fits", INTEGER, "Fits of either stage."),
        Column("n_not_converged", INTEGER, "Fits in which any pair or exposure did not converge."),
        Column("notes", TEXT, "What was left out or changed, and why: one sentence a line."),
    ),
    partitioned=False,
)

EVALUATION_TABLES = (
    OPERATING_CHARACTERISTICS,
    SHARED_OPERATING_CHARACTERISTICS,
    CLASS_OPERATING_CHARACTERISTICS,
    MATCHED_POWER,
    SIGNAL_THRESHOLDS,
    ESTIMATION_ERROR,
    TIME_TO_SIGNAL,
    CONTROL_CALIBRATION,
    EVALUATION_TRIALS,
    EVALUATION_DESIGN,
)
PATTERNS = {
    SCATTERED: (OPERATING_CHARACTERISTICS.name, "Signals in scattered pairs"),
    SHARED: (SHARED_OPERATING_CHARACTERISTICS.name, "Signals shared across exposures"),
    CLASS: (CLASS_OPERATING_CHARACTERISTICS.name, "Signals shared by a class"),
}
"""Each pattern's table and title."""
