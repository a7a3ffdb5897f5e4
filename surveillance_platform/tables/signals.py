"""Tables of the decisions: which pairs have signalled, and which should be looked at."""

from dataclasses import replace

import polars as pl

from surveillance_platform.tables.declaration import (
    BOOLEAN,
    EXPOSURE,
    INTEGER,
    NUMBER,
    OUTCOME,
    PAIR_EXPOSURE,
    TEXT,
    Column,
    Table,
)

RAISED = "raised"
WITHDRAWN = "withdrawn"
DOUBTFUL = "doubtful"
DISAGREEMENT = 0.25
WHOLE_EXPOSURE = replace(
    EXPOSURE, description="The vaccine or drug; with several analyses, `pair_exposure_id`."
)

_FIRST_PERIOD = Column("first_period_id", INTEGER, "The first period at which the pair signalled.")
_MODEL = Column(
    "model", TEXT, "What passed at that period: `calibrated` or `maxsprt`; or `factor`, `pairwise` or `both`."
)
_PROBABILITIES = tuple(
    Column(
        f"{model}_probability", NUMBER, f"Pr(rate ratio > `min_rate_ratio`) at that period, {model} model."
    )
    for model in ("factor", "pairwise")
)

SIGNALS = Table(
    "signals",
    "Each pair that has signalled at some period, by the study's `[signal] test`. A pair with several "
    "analyses has a row for each that has signalled.",
    key=(EXPOSURE, OUTCOME),
    values=(
        _FIRST_PERIOD,
        _MODEL,
        Column("active", BOOLEAN, "Whether the evidence still stands at its latest period with sound data."),
        Column(
            "models_disagree",
            BOOLEAN,
            f"Whether, at that period, the models' probabilities differ by over {DISAGREEMENT}, or one's "
            "median lies outside the other's 95% interval.",
        ),
        Column("latest_period_id", INTEGER, "The latest period at which the pair has data."),
        *_PROBABILITIES,
        PAIR_EXPOSURE,
    ),
    partitioned=False,
)

NEEDS_ATTENTION = Table(
    "needs_attention",
    "Each pair whose data or fit has been in doubt at some period.",
    key=(EXPOSURE, OUTCOME),
    values=(
        Column("first_period_id", INTEGER, "The first period at which this happened."),
        Column("latest_period_id", INTEGER, "The latest period at which it happened."),
        replace(
            _MODEL, description="Which was over the threshold then, if any: `factor`, `pairwise` or `both`."
        ),
        Column("status", TEXT, f"`{DOUBTFUL}` data, `no_data` if its data stops, or `not_converged`."),
        *_PROBABILITIES,
        Column("active", BOOLEAN, "Whether this holds at its latest period with data."),
        Column("cause", TEXT, "The reason, in words."),
        PAIR_EXPOSURE,
    ),
    partitioned=False,
)

SIGNAL_HISTORY = Table(
    "signal_history",
    "Each time that a pair entered or left `signals`. Append-only.",
    key=(Column("event_id", INTEGER, "The event's place in the history, from 1."),),
    values=(
        Column("recorded_at", pl.Datetime("us"), "When the event was recorded, in UTC."),
        Column("study_period_id", INTEGER, "The study's latest period at that time; null if it had none."),
        Column("event", TEXT, f"`{RAISED}`, or `{WITHDRAWN}` when changed input or settings undo a signal."),
        WHOLE_EXPOSURE,
        OUTCOME,
        _FIRST_PERIOD,
        _MODEL,
        Column("cause", TEXT, "For a withdrawal: what had changed, from `study_changes`."),
    ),
    partitioned=False,
)
