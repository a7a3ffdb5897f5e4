"""Tables of the bias that the negative controls reveal."""

from dataclasses import replace

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    CHAIN,
    DATABASE,
    DECIMALS,
    DIAGNOSTICS,
    DRAW,
    EXPOSURE,
    INTEGER,
    MODEL,
    NUMBER,
    OUTCOME,
    PERIOD,
    TEXT,
    Column,
    Table,
    summary_columns,
)

_FAMILY = Column("family", TEXT, "The bias family: `normal`, `student_t` or `mixture`.")
_CONTROLS = Column("n_controls", INTEGER, "Negative controls that entered the fit.")
_STATUS = Column("status", TEXT, "`ok`, `few_controls` or `not_converged`.")
_SUMMARIES = (
    *summary_columns("mu", "the centre of the bias"),
    *summary_columns("tau", "the scale of the bias between outcomes"),
    *DIAGNOSTICS,
)

BIAS_POSTERIOR = Table(
    "bias_posterior",
    "Stage 1: each exposure's bias distribution, learned from its negative controls alone.",
    key=(PERIOD, DATABASE, EXPOSURE),
    values=(
        *(_CONTROLS, _STATUS, _FAMILY, *_SUMMARIES),
        Column("n_informative", INTEGER, "The controls that count towards `min_controls`."),
        *summary_columns(
            "shared", "the part of tau common to databases, or else exposures; under `shared_bias`"
        ),
    ),
)

BIAS_DRAWS = Table(
    "bias_draws",
    f"Every kept draw of stage 1, to {DECIMALS} decimals. Stage 2 reads them from here.",
    key=(PERIOD, DATABASE, EXPOSURE, CHAIN, DRAW),
    values=(
        Column("mu", NUMBER, "The centre of the bias."),
        Column("tau", NUMBER, "The scale of the bias between outcomes."),
        Column("wild_share", NUMBER, "For `mixture`: the share of outcomes in the wide component."),
        Column("wild_ratio", NUMBER, "For `mixture`: the wide component's SD, divided by tau."),
        Column("outcome_loading", NUMBER, "Under `shared_bias`: on the bias that all exposures share."),
        Column("pair_loading", NUMBER, "Under `shared_bias`: on the bias that a pair's databases share."),
    ),
)

JOINT_BIAS_POSTERIOR = Table(
    "joint_bias_posterior",
    "Under `joint` inference: the bias once each model's outcomes of interest have informed it too.",
    key=(PERIOD, MODEL, EXPOSURE),
    values=_SUMMARIES,
)

CONTROL_INFLUENCE = Table(
    "control_influence",
    "Each negative control, left out in turn under each bias family, at its exposure's latest period.",
    key=(PERIOD, DATABASE, EXPOSURE, _FAMILY, OUTCOME),
    values=(
        Column("log_score", NUMBER, "Log predictive density of its likelihood, whose peak is scaled to 1."),
        Column("tail_probability", NUMBER, "Two-sided chance of a result so extreme, given the others."),
        Column("outlier", BOOLEAN, "Whether `tail_probability` is under 0.01."),
        Column("mu_shift", NUMBER, "Mean of mu with this control, less the mean without it."),
        Column("tau_shift", NUMBER, "Mean of tau with this control, less the mean without it."),
    ),
    partitioned=False,
)

BIAS_FAMILY_SCORES = Table(
    "bias_family_scores",
    "How well each bias family predicts a control from the others, at each exposure's latest period.",
    key=(PERIOD, DATABASE, EXPOSURE, _FAMILY),
    values=(
        _CONTROLS,
        replace(_STATUS, description="`ok` or `few_controls`."),
        Column("log_score", NUMBER, "Sum of the controls' `log_score`. Higher is better."),
        Column("gain", NUMBER, "`log_score`, less that of the `normal` family."),
        Column("gain_se", NUMBER, "Standard error of `gain`, over controls."),
        Column("n_outliers", INTEGER, "Controls that are outliers under this family."),
    ),
    partitioned=False,
)
